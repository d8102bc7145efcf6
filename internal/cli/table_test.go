package cli

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	"github.com/mattn/go-runewidth"
	"pgregory.net/rapid"
)

func sampleTable(name, path string) *Table {
	table := &Table{Columns: []Column{{Title: "NAME", Shrinks: true}, {Title: "SIZE", Right: true}, {Title: "PATH", Shrinks: true}}}
	table.Add(Text(name).Styled(Bad), Bytes(1536), Text(path))
	table.Add(Text("b"), Bytes(7), Cell{})
	return table
}

func render(t rapid.TB, table *Table, s Stream) string {
	var out strings.Builder
	s.Writer = &out
	if err := table.Print(s); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestTable(t *testing.T) {
	table := sampleTable("a\tb", "/srv/data/projects/report.txt")
	if got, want := render(t, table, Stream{}), "\"a\\tb\"\t1536\t/srv/data/projects/report.txt\nb\t7\t-\n"; got != want {
		t.Errorf("in a pipe: got %q, want %q", got, want)
	}
	want := `NAME       SIZE  PATH
"a\tb"  1.5 KiB  /srv/d…/report.txt
b           7 B  -
`
	if got := render(t, table, Stream{Terminal: true, Width: 35}); got != want {
		t.Errorf("on a terminal: got\n%swant\n%s", got, want)
	}
	colored := render(t, table, Stream{Terminal: true, Width: 35, Color: true})
	if got := regexp.MustCompile("\x1b\\[[0-9]+m").ReplaceAllString(colored, ""); got != want || colored == want {
		t.Errorf("in colour: got %q", colored)
	}
}

func TestTableFitsTerminal(t *testing.T) {
	name := rapid.StringOfN(rapid.RuneFrom([]rune("a /é日\n\x1b")), 0, 120, -1)
	rapid.Check(t, func(t *rapid.T) {
		out := render(t, sampleTable(name.Draw(t, "name"), name.Draw(t, "path")), Stream{Terminal: true, Width: 80})
		lines := strings.Split(strings.TrimSuffix(out, "\n"), "\n")
		for _, line := range lines {
			if len(lines) != 3 || runewidth.StringWidth(line) > 80 || strings.Contains(line, "\x1b") {
				t.Fatalf("got\n%s", out)
			}
		}
	})
}

func TestJSONHasNoRawControls(t *testing.T) {
	const name = "é<\x7f\u009b\n\U000e0001"
	var out strings.Builder
	if err := PrintJSON(Stream{Writer: &out}, name); err != nil {
		t.Fatal(err)
	}
	var back string
	if err := json.Unmarshal([]byte(out.String()), &back); err != nil || back != name || out.String() != `"é<\u007f\u009b\n\udb40\udc01"`+"\n" {
		t.Errorf("got %q, which reads as %q, %v", out.String(), back, err)
	}
}
