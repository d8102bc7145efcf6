package docs

import (
	"regexp"
	"strings"
	"testing"
)

// step is one thing to do for a page.
type step struct {
	line int
	kind string // sh, console, c or go
	code string
	want string // a console command's output
}

var (
	block = regexp.MustCompile("(?ms)^ *```(\\w*)( norun)?\n(.*?)^ *```$|<!-- setup:(.*?)-->")
	// call is a command of ours, up to anything that a shell would have to expand.
	call     = regexp.MustCompile(`(?m)^(?:\$ )?(?:sudo )?(lfs|feedcat)((?: +[\w./:=@,+-]+)*)(?: |$)`)
	prompt   = regexp.MustCompile(`(?m)^\$ `)
	hasMain  = regexp.MustCompile(`(?m)^(int|func) main\(`)
	volatile = regexp.MustCompile(`\[0x\w+:0x\w+:0x\w+\]|\d{4}-\d\d-\d\dT[\d:.]+Z|\b(pid|epoch)"?[=:] ?\d+|source=\S+|\b(\d+m)?\d+s\b`)
)

func parse(page string) (steps []step) {
	for _, at := range block.FindAllStringSubmatchIndex(page, -1) {
		line := 1 + strings.Count(page[:at[0]], "\n")
		if at[8] >= 0 {
			steps = append(steps, step{line: line, kind: "sh", code: page[at[8]:at[9]]})
			continue
		}
		switch kind, code := page[at[2]:at[3]], page[at[6]:at[7]]; {
		case at[4] >= 0:
			for _, match := range call.FindAllStringSubmatch(code, -1) {
				steps = append(steps, step{line: line, kind: "sh", code: "parses " + match[1] + match[2]})
			}
		case kind == "console":
			for _, part := range prompt.Split(code, -1)[1:] {
				command, want, _ := strings.Cut(strings.ReplaceAll(part, "\\\n", ""), "\n")
				steps = append(steps, step{line, kind, command, want})
			}
		case kind == "sh", (kind == "c" || kind == "go") && hasMain.MatchString(code):
			steps = append(steps, step{line: line, kind: kind, code: code})
		}
	}
	return steps
}

// matches reports whether a command printed what the page shows.
func matches(want, got string) bool {
	steady := func(text string) string {
		return volatile.ReplaceAllString(strings.Join(strings.Fields(text), " "), "?")
	}
	pattern := strings.ReplaceAll(regexp.QuoteMeta(steady(want)), `\.\.\.`, ".*")
	return regexp.MustCompile("^" + pattern + "$").MatchString(steady(got))
}

func TestMatches(t *testing.T) {
	const got = "type=OPEN fid=[0x1:0x2:0x0]   pid=7 comm=cat\r\n"
	for want, expected := range map[string]bool{
		"type=OPEN fid=[0xa:0xb:0x0] pid=99 comm=cat\n": true,
		"type=OPEN ...":  true,
		"type=CLOSE ...": false,
		"type=OPEN":      false,
		"":               false,
	} {
		if matches(want, got) != expected {
			t.Errorf("matches(%q, %q) is not %v", want, got, expected)
		}
	}
}
