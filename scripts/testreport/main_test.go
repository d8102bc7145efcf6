package main

import (
	"strings"
	"testing"
)

func TestReport(t *testing.T) {
	const (
		output        = `{"Action":"output","Package":"p","Test":"TestA","Output":"detail\n"}` + "\n"
		passed        = output + `{"Action":"pass","Package":"p","Test":"TestA"}` + "\n"
		skipped       = output + `{"Action":"skip","Package":"p","Test":"TestA"}` + "\n"
		packagePassed = `{"Action":"pass","Package":"p"}` + "\n"
		packageFailed = `{"Action":"fail","Package":"p"}` + "\n"
		noTestFiles   = `{"Action":"skip","Package":"q"}` + "\n"
	)
	for _, c := range []struct {
		name, in                string
		ci, wantErr, wantDetail bool
	}{
		{name: "a pass is quiet", in: passed + packagePassed + noTestFiles, ci: true},
		{name: "a skip is shown", in: skipped + packagePassed, wantDetail: true},
		{name: "a skip fails CI", in: skipped + packagePassed, ci: true, wantErr: true, wantDetail: true},
		{name: "a crash is shown", in: output + packageFailed, wantErr: true, wantDetail: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			var out strings.Builder
			err := report(strings.NewReader(c.in), &out, c.ci)
			if (err != nil) != c.wantErr || strings.Contains(out.String(), "detail") != c.wantDetail {
				t.Errorf("error %v, output:\n%s", err, &out)
			}
		})
	}
}
