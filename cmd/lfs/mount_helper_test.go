package main

import (
	"strings"
	"testing"

	"github.com/llfeed/llfeed/internal/cli"
)

func TestMountHelperOptions(t *testing.T) {
	const mount = "lfs mount --if-not-exists "
	for line, want := range map[string]result{
		"none /d -n -o rw,nofail,x-systemd.before=a": {stdout: mount + "-- /d\n"},
		"/b /d -o sync,audit_refusals,name=a=b":      {stdout: mount + "--backing=/b --sync --audit-refusals --name=a=b -- /d\n"},
		"none /d -s -o bogus,noatime":                {stdout: mount + "-- /d\n"},
		`none /d -o context="u:r:t:s0:c1,c2",sync`:   {stdout: mount + "--context=u:r:t:s0:c1,c2 --sync -- /d\n"},
		"none /d -o max-lgo=1G":                      {status: 1, stderr: "did you mean max-log?"},
		"none /d -o state":                           {status: 1, stderr: "needs a value"},
		"none /d -o foreground":                      {status: 1, stderr: "unknown option"},
		"none /d -s -o nosuid":                       {status: 1, stderr: "belongs on the file system"},
		"none /d -o remount":                         {status: 1, stderr: "cannot be remounted"},
		"data /d":                                    {status: 1, stderr: "bad source"},
	} {
		var stdout, stderr strings.Builder
		env := &cli.Env{Program: mountHelper, Stdout: cli.Stream{Writer: &stdout}, Stderr: cli.Stream{Writer: &stderr}}
		status := cli.Run(t.Context(), env, newMountHelperCommand(env), strings.Fields("-f -v "+line))
		if status != want.status || stdout.String() != want.stdout || !strings.Contains(stderr.String(), want.stderr) {
			t.Errorf("%s: got status %d, %q and %q; want %#v", line, status, &stdout, &stderr, want)
		}
	}
}
