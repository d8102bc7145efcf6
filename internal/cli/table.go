package cli

import (
	"bufio"
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/mattn/go-runewidth"
	"github.com/olekukonko/tablewriter"
	"github.com/olekukonko/tablewriter/renderer"
	"github.com/olekukonko/tablewriter/tw"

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
	out := bufio.NewWriter(s)
	if s.Terminal {
		return cmp.Or(t.draw(out, s), out.Flush())
	}
	fields := make([]string, len(t.Columns))
	for _, row := range t.Rows {
		for i, cell := range row {
			fields[i] = cell.on(s)
		}
		_, _ = out.WriteString(strings.Join(fields, "\t") + "\n") // Flush reports a failure.
	}
	return out.Flush()
}

func (t *Table) draw(out *bufio.Writer, s Stream) error {
	alignment := make(tw.Alignment, len(t.Columns))
	titles := make([]Cell, len(t.Columns))
	for i, column := range t.Columns {
		titles[i], alignment[i] = Cell{Plain: column.Title, Style: Bold}, tw.AlignLeft
		if column.Right {
			alignment[i] = tw.AlignRight
		}
	}
	rows := append([][]Cell{titles}, t.Rows...)
	widths := t.fit(rows, s)

	var drawn strings.Builder
	table := tablewriter.NewTable(&drawn,
		tablewriter.WithRenderer(renderer.NewBlueprint(tw.Rendition{
			Borders: tw.BorderNone, Settings: tw.Settings{Separators: tw.SeparatorsNone, Lines: tw.LinesNone},
		})),
		tablewriter.WithPadding(tw.Padding{Right: columnGap, Overwrite: true}),
		tablewriter.WithAlignment(alignment),
		tablewriter.WithRowAutoWrap(tw.WrapNone),
	)
	for _, row := range rows {
		texts := make([]string, len(row))
		for i, cell := range row {
			texts[i] = s.Paint(cell.Style, elide(cell.on(s), widths[i]))
		}
		if err := table.Append(texts); err != nil {
			return err
		}
	}
	if err := table.Render(); err != nil {
		return err
	}
	for line := range strings.Lines(drawn.String()) {
		_, _ = out.WriteString(strings.TrimRight(line, " \n") + "\n") // Flush reports a failure.
	}
	return nil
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
		label := f.Key + ": "
		if s.Terminal {
			label = s.Paint(Bold, strings.ReplaceAll(f.Key, "_", " ")+":") + strings.Repeat(" ", width-len(f.Key)+1)
		}
		_, _ = out.WriteString(label + s.Paint(f.Value.Style, f.Value.on(s)) + "\n") // Flush reports a failure.
	}
	return out.Flush()
}
