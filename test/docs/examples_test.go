package docs

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/install/box"
)

// separator comes before the output of each step.
const separator = "\x1e"

// A flag's value may have been cut off the line, which is no fault of the page.
const prelude = `sudo() { "$@"; }
parses() { out=$("$1" --help "${@:2}" 2>&1) || grep 'needs an argument' <<<"$out" || { echo "$out"; false; }; }
exec </dev/null
`

var (
	serves = regexp.MustCompile(`(?m)^\s*(sudo )?(lfs (mount|watch)|mount) (.* )?/srv/data(\s|$)`)
	// unseen is a colour, or a progress line that a carriage return has erased.
	unseen = regexp.MustCompile(`(?m)^.*\r|\x1b\[[\d;]*m`)
)

func TestExamples(t *testing.T) {
	harness.NeedTools(t, "script", "cc", "pkg-config", "jq", "curl")
	top := harness.Checkout(t)
	pages, err := filepath.Glob(filepath.Join(top, "docs", "*.md"))
	harness.Check(t, err)
	staged := box.NewBuilder(t).Stage()
	for _, page := range append(pages, filepath.Join(top, "README.md")) {
		text, err := os.ReadFile(page)
		harness.Check(t, err)
		if steps := parse(string(text)); len(steps) > 0 {
			t.Run(filepath.Base(page), func(t *testing.T) {
				t.Parallel()
				run(t, staged, steps)
			})
		}
	}
}

func run(t *testing.T, staged string, steps []step) {
	b := box.New(t)
	b.Include(staged)
	page := prelude
	for i, s := range steps {
		page += fmt.Sprintf("printf '%s'\n%s\n", separator, commands(t, b, i, s))
	}
	b.Shared.Write("page", page)

	script := box.Install + "mkdir /srv/data\n"
	if !slices.ContainsFunc(steps, func(s step) bool { return serves.MatchString(s.code) }) {
		script += "lfs mount /srv/data\n"
	}
	if strings.Contains(page, "nats-server") {
		harness.Run(t, exec.Command("cp", harness.Broker(t), b.Shared.Dir)).OK()
		script += "ln -sf /shared/nats-server /usr/local/bin\n"
	}
	r := b.Run(script + "NO_COLOR=1 PAGER=cat script -qec 'stty cols 80; bash -e -o pipefail /shared/page' /dev/null")

	outputs := strings.Split(strings.ReplaceAll(r.Stdout, "\r\n", "\n"), separator)[1:]
	if len(outputs) == 0 {
		t.Fatal(r)
	}
	for i, output := range outputs {
		s, output := steps[i], unseen.ReplaceAllString(output, "")
		if i == len(outputs)-1 && (r.Code != 0 || len(outputs) < len(steps)) {
			t.Errorf("the block at line %d ends the page, with status %d:\n%s\n%s%s", s.line, r.Code, s.code, output, r.Stderr)
		} else if s.kind == "console" && !matches(s.want, output) {
			t.Errorf("in the block at line %d, %s prints\n%s\nand the page shows\n%s", s.line, s.code, output, s.want)
		}
	}
}

// commands returns the script for a step. Go is built outside the box, where its caches are.
func commands(t *testing.T, b *box.Box, index int, s step) string {
	name := fmt.Sprint("example", index)
	switch s.kind {
	case "c":
		b.Shared.Write(name+".c", s.code)
		return "cp /shared/" + name + ".c example.c\ncc -Wall -Werror -o example example.c $(pkg-config --cflags --libs llapi)"
	case "go":
		builder := box.NewBuilder(t)
		dir := harness.NewTree(t, builder.Dir)
		dir.Write("main.go", s.code)
		builder.Run(harness.Checkout(t), "go", "build", "-trimpath", "-o", dir.Path(name), dir.Path("main.go"))
		b.Include(dir.Path(name))
		return "cp /shared/" + name + " example"
	}
	return s.code
}
