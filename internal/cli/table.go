package cli

import (
	"bufio"
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/mattn/go-runewidth"

	"github.com/llfeed/llfeed/format"
)

const (
	columnGap = "  "
	// narrowest is the width below which a shortened name says nothing.
	narrowest = 7
	none      = "-"
)

// Cell is one value, as a person and as a script should get it.
type Cell struct {
	Human string // if empty, Plain
	Plain string
	Style Style
}

func (c Cell) on(s Stream) string {
	if s.Terminal {
		return cmp.Or(c.Human, c.Plain, none)
	}
	return cmp.Or(c.Plain, none)
}

// Styled returns the cell in another style.
func (c Cell) Styled(style Style) Cell {
	c.Style = style
	return c
}

// Text is a cell for a name or path, which may hold any bytes.
func Text(s string) Cell {
	if s == "" {
		return Cell{}
	}
	return Cell{Plain: format.QuoteLine(s)}
}

// List is a cell for several names.
func List(names []string) Cell {
	quoted := make([]string, len(names))
	for i, name := range names {
		if quoted[i] = format.Quote(name); strings.Contains(name, ",") {
			quoted[i] = strconv.Quote(name)
		}
	}
	return Cell{Human: strings.Join(quoted, ", "), Plain: strings.Join(quoted, ",")}
}

// Count is a cell for a number of things.
func Count(n uint64) Cell { return Cell{Human: FormatCount(n), Plain: strconv.FormatUint(n, 10)} }

// Bytes is a cell for a size.
func Bytes(n uint64) Cell { return Cell{Human: FormatSize(n), Plain: strconv.FormatUint(n, 10)} }

// YesNo is a cell for a condition.
func YesNo(yes bool) Cell {
	if yes {
		return Cell{Plain: "yes"}
	}
	return Cell{Plain: "no"}
}

// Age is a cell for a past moment, or for none if t is zero.
func Age(t time.Time) Cell {
	if t.IsZero() {
		return Cell{}
	}
	return Cell{Human: FormatAge(time.Since(t)) + " ago", Plain: t.UTC().Format(time.RFC3339)}
}

// Column describes one column of a Table.
type Column struct {
	Title   string
	Right   bool // align it as numbers
	Shrinks bool // its cells may lose their middle to make the table fit
}

// Table is a list of results.
type Table struct {
	Columns []Column
	Rows    [][]Cell
}

// Add appends a row, with a cell for each column.
func (t *Table) Add(cells ...Cell) { t.Rows = append(t.Rows, cells) }

// Print fits the table to a terminal. A pipe gets a line for each row, with
// exact values split by tabs and no titles.
func (t *Table) Print(s Stream) error {
	rows, line := t.Rows, tabbedLine
	if s.Terminal {
		titles := make([]Cell, len(t.Columns))
		for i, column := range t.Columns {
			titles[i] = Cell{Plain: column.Title, Style: Bold}
		}
		rows = append([][]Cell{titles}, rows...)
		widths := t.fit(rows, s)
		line = func(row []Cell, s Stream) string { return t.alignedLine(row, widths, s) }
	}
	out := bufio.NewWriter(s)
	for _, row := range rows {
		_, _ = out.WriteString(line(row, s) + "\n") // Flush reports a failure.
	}
	return out.Flush()
}

func tabbedLine(row []Cell, s Stream) string {
	fields := make([]string, len(row))
	for i, cell := range row {
		fields[i] = cell.on(s)
	}
	return strings.Join(fields, "\t")
}

func (t *Table) alignedLine(row []Cell, widths []int, s Stream) string {
	fields := make([]string, len(row))
	for i, cell := range row {
		if last := len(row) - 1; i == last && !t.Columns[i].Shrinks && !t.Columns[i].Right {
			indent := len(columnGap) * last
			for _, width := range widths[:last] {
				indent += width
			}
			fields[i] = s.wrapped(cell, indent)
			break
		}
		text := elide(cell.on(s), widths[i])
		padding := strings.Repeat(" ", max(0, widths[i]-runewidth.StringWidth(text)))
		if fields[i] = s.Paint(cell.Style, text); t.Columns[i].Right {
			fields[i] = padding + fields[i]
		} else if i < len(row)-1 {
			fields[i] += padding
		}
	}
	return strings.Join(fields, columnGap)
}

// fit returns the columns' widths, narrowing the widest that can shrink until all fit.
func (t *Table) fit(rows [][]Cell, s Stream) []int {
	widths := make([]int, len(t.Columns))
	excess := len(columnGap)*(len(widths)-1) - s.Width
	for i := range widths {
		for _, row := range rows {
			widths[i] = max(widths[i], runewidth.StringWidth(row[i].on(s)))
		}
		excess += widths[i]
	}
	for ; excess > 0; excess-- {
		widest := -1
		for i, column := range t.Columns {
			if column.Shrinks && widths[i] > max(narrowest, len(column.Title)) && (widest < 0 || widths[i] > widths[widest]) {
				widest = i
			}
		}
		if widest < 0 {
			break
		}
		widths[widest]--
	}
	return widths
}

// elide keeps more of the end, which is where paths and numbered names differ.
func elide(s string, width int) string {
	const mark = "…"
	full := runewidth.StringWidth(s)
	if full <= width {
		return s
	}
	head := runewidth.Truncate(s, width/3, "") + mark
	return head + runewidth.TruncateLeft(s, full-(width-runewidth.StringWidth(head)), "")
}

// wrapped lays out a cell that starts at a column and ends its line. It breaks at a
// space, or else before a slash.
func (s Stream) wrapped(cell Cell, indent int) string {
	text, room := cell.on(s), s.Width-indent
	var lines []string
	for room >= narrowest && runewidth.StringWidth(text) > room {
		line := runewidth.Truncate(text, room, "")
		if at := cmp.Or(strings.LastIndexByte(line, ' ')+1, strings.LastIndexByte(line[1:], '/')+1); at > 1 {
			line = line[:at]
		}
		lines, text = append(lines, s.Paint(cell.Style, strings.TrimSuffix(line, " "))), text[len(line):]
	}
	return strings.Join(append(lines, s.Paint(cell.Style, text)), "\n"+strings.Repeat(" ", indent))
}

// Field is one line of a description.
type Field struct {
	Key   string
	Value Cell
}

// PrintFields describes one thing in "key: value" lines, aligned on a terminal.
func PrintFields(s Stream, fields []Field) error {
	width := 0
	for _, f := range fields {
		width = max(width, len(f.Key))
	}
	out := bufio.NewWriter(s)
	for _, f := range fields {
		line := f.Key + ": " + f.Value.on(s)
		if s.Terminal {
			line = s.Paint(Bold, strings.ReplaceAll(f.Key, "_", " ")+":") + strings.Repeat(" ", width-len(f.Key)+1) +
				s.wrapped(f.Value, width+len(": "))
		}
		_, _ = out.WriteString(line + "\n") // Flush reports a failure.
	}
	return out.Flush()
}
