package cli

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/mattn/go-runewidth"
)

var update = flag.Bool("update", false, "rewrite testdata/layout.golden")

// oddNames are those that a layout could measure wrongly, or be tempted to tidy.
var oddNames = []string{
	"", " ", "  padded  ", "two  spaces  between  all  of  these  words", "camelCase_name.txt", "total",
	"日本語のファイル名がとても長い場合.txt", "e\u0301te\u0301", "\u0301", "±°§ ┌─┐ αβγ",
	"👍🏽 🇩🇪 ❤\ufe0f", "\u1112\u1161\u11ab\u1100\u1173\u11af", "हिन्दी", "กำลัง",
	"a\tb", "a\nb", "\x1b[31mred", "\xff\x00", `"quoted"`, "👩\u200d💻",
	"/srv/data/projects/2026/reports/quarterly/summary-final.pdf", strings.Repeat("x", 70),
}

type layoutCase struct {
	name  string
	print func(Stream) error
}

func layoutCases() []layoutCase {
	shrinking := &Table{Columns: []Column{
		{Title: "NAME", Shrinks: true}, {Title: "MAX SIZE", Right: true}, {Title: "lower_case", Shrinks: true},
	}}
	wrapping := &Table{Columns: []Column{{Title: "N", Right: true}, {Title: "STATE"}, {Title: "PATH"}}}
	numbers := &Table{Columns: []Column{{Title: "FEED"}, {Title: "PENDING", Right: true}}}
	var fields []Field
	for i, name := range oddNames {
		style := []Style{"", Bad, Faint}[i%3]
		cell := Text(name).Styled(style)
		shrinking.Add(cell, Bytes(1<<(2*i)), Text(oddNames[len(oddNames)-1-i]))
		wrapping.Add(Count(uint64(i*i*i)), YesNo(i%2 == 0).Styled(Good), cell)
		numbers.Add(cell, Count(uint64(i)<<i).Styled(style))
		fields = append(fields, Field{Key: "key" + strings.Repeat("_x", i%4), Value: cell})
	}
	fields = append(fields, Field{Key: "list", Value: List([]string{"a", "b,c", "d e"})})
	return []layoutCase{
		{name: "shrinking", print: shrinking.Print},
		{name: "wrapping", print: wrapping.Print},
		{name: "numbers last", print: numbers.Print},
		{name: "no rows", print: (&Table{Columns: shrinking.Columns}).Print},
		{name: "fields", print: func(s Stream) error { return PrintFields(s, fields) }},
		{name: "no fields", print: func(s Stream) error { return PrintFields(s, nil) }},
	}
}

// TestLayoutIsUnchanged compares every byte, as scripts and people rely on the layout. In the
// golden file a $ ends each line, so that trailing spaces show, and ^[ stands for an escape.
func TestLayoutIsUnchanged(t *testing.T) {
	defer func(was bool) { runewidth.DefaultCondition.EastAsianWidth = was }(runewidth.DefaultCondition.EastAsianWidth)
	var all strings.Builder
	for _, output := range []struct {
		name      string
		stream    Stream
		eastAsian bool
	}{
		{name: "a pipe"},
		{name: "a wide terminal", stream: Stream{Terminal: true, Width: 200}},
		{name: "a terminal with colour", stream: Stream{Terminal: true, Width: 44, Color: true}},
		{name: "an East Asian terminal", stream: Stream{Terminal: true, Width: 44}, eastAsian: true},
		{name: "a narrow terminal", stream: Stream{Terminal: true, Width: 19}},
	} {
		runewidth.DefaultCondition.EastAsianWidth = output.eastAsian
		output.stream.Writer = &all
		for _, c := range layoutCases() {
			fmt.Fprintf(&all, "== %s, on %s\n", c.name, output.name)
			if err := c.print(output.stream); err != nil {
				t.Fatal(err)
			}
		}
	}
	got := strings.NewReplacer("\n", "$\n", "\x1b", "^[").Replace(all.String())

	const golden = "testdata/layout.golden"
	if *update {
		if err := os.WriteFile(golden, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(golden)
	if err != nil {
		t.Fatal(err)
	}
	gotLines := strings.Split(got, "\n")
	wantLines := strings.Split(string(want), "\n")
	for i := range min(len(gotLines), len(wantLines)) {
		if gotLines[i] != wantLines[i] {
			t.Fatalf("%s:%d:\ngot  %q\nwant %q", golden, i+1, gotLines[i], wantLines[i])
		}
	}
	if len(gotLines) != len(wantLines) {
		t.Fatalf("got %d lines, want %d", len(gotLines), len(wantLines))
	}
}

func longTable(rows int) *Table {
	table := &Table{Columns: []Column{{Title: "ACTION"}, {Title: "N", Right: true}, {Title: "PATH", Shrinks: true}}}
	for i := range rows {
		table.Add(Text("restore"), Count(uint64(i)), Text("/srv/data/projects/file-"+strconv.Itoa(i)))
	}
	return table
}

func TestLongTableHasOneSetOfWidths(t *testing.T) {
	const rows = 1001
	var want strings.Builder
	want.WriteString("ACTION       N  PATH\n")
	for i := range rows {
		fmt.Fprintf(&want, "restore  %5s  /srv/data/projects/file-%d\n", FormatCount(uint64(i)), i)
	}
	if got := render(t, longTable(rows), Stream{Terminal: true, Width: 80}); got != want.String() {
		t.Errorf("got\n%s", got)
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, syscall.ENOSPC }

func TestTableReportsFailedWrite(t *testing.T) {
	for _, terminal := range []bool{false, true} {
		err := longTable(1).Print(Stream{Writer: fullDisk{}, Terminal: terminal, Width: 80})
		if !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("terminal %v: got %v", terminal, err)
		}
	}
}

func BenchmarkTable(b *testing.B) {
	table := longTable(10_000)
	for name, terminal := range map[string]bool{"pipe": false, "terminal": true} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if err := table.Print(Stream{Writer: io.Discard, Terminal: terminal, Width: 80}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
