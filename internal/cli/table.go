package cli

import (
	"bufio"
	"cmp"
	"strings"

	"github.com/mattn/go-runewidth"
)

const (
	columnGap = "  "
	// narrowest is the width below which a shortened name says nothing.
	narrowest = 7
)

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
	if !s.Terminal {
		return printPlain(s, t.Rows, "\t")
	}
	titles := make([]Cell, len(t.Columns))
	for i, column := range t.Columns {
		titles[i] = Cell{Plain: column.Title, Style: Bold}
	}
	return printFitted(s, t.Columns, append([][]Cell{titles}, t.Rows...), columnGap)
}

// Field is one line of a description.
type Field struct {
	Key   string
	Value Cell
}

// PrintFields describes one thing in "key: value" lines, aligned on a terminal.
func PrintFields(s Stream, fields []Field) error {
	rows := make([][]Cell, len(fields))
	for i, f := range fields {
		key := Cell{Human: strings.ReplaceAll(f.Key, "_", " ") + ":", Plain: f.Key + ":", Style: Bold}
		rows[i] = []Cell{key, f.Value}
	}
	if !s.Terminal {
		return printPlain(s, rows, " ")
	}
	return printFitted(s, make([]Column, 2), rows, " ")
}

// printPlain writes rows for a script. They have no layout, and tablewriter would turn the
// tabs between them into spaces.
func printPlain(s Stream, rows [][]Cell, separator string) error {
	out := bufio.NewWriter(s)
	for _, row := range rows {
		for i, cell := range row {
			if i > 0 {
				_, _ = out.WriteString(separator) // Flush reports a failure.
			}
			_, _ = out.WriteString(cell.textOn(s))
		}
		_ = out.WriteByte('\n')
	}
	return out.Flush()
}

// printFitted makes each cell short enough for the terminal, and has a grid lay them out. A
// column that shrinks loses the middle of its cells. Text in the last column is otherwise wrapped.
func printFitted(s Stream, columns []Column, rows [][]Cell, gap string) error {
	room := s.Width - len(gap)*(len(columns)-1)
	widths := fitWidths(s, columns, rows, room)
	last := len(columns) - 1
	for _, width := range widths[:last] {
		room -= width
	}
	lastWraps := !columns[last].Shrinks && !columns[last].Right && room >= narrowest
	if lastWraps {
		widths[last] = min(widths[last], room)
	}

	cells := make([][]string, len(rows))
	for r, row := range rows {
		cells[r] = make([]string, len(row))
		for i, cell := range row {
			var lines []string
			if i == last && lastWraps {
				lines = wrap(cell.textOn(s), widths[i])
			} else {
				lines = []string{elide(cell.textOn(s), widths[i])}
			}
			cells[r][i] = gridCell(s, cell.Style, lines, i == last)
		}
	}
	return grid{columns: columns, widths: widths, gap: gap}.print(s, cells)
}

// fitWidths returns the columns' widths, narrowing the widest that can shrink until their sum
// is within room.
func fitWidths(s Stream, columns []Column, rows [][]Cell, room int) []int {
	widths := make([]int, len(columns))
	excess := -room
	for i := range widths {
		for _, row := range rows {
			widths[i] = max(widths[i], textWidth(row[i].textOn(s)))
		}
		excess += widths[i]
	}
	for ; excess > 0; excess-- {
		widest := -1
		for i, column := range columns {
			canShrink := column.Shrinks && widths[i] > max(narrowest, len(column.Title))
			if canShrink && (widest < 0 || widths[i] > widths[widest]) {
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

// textWidth returns how many columns of a terminal printable text takes.
func textWidth(text string) int {
	if isASCII(text) {
		return len(text)
	}
	return runewidth.StringWidth(text)
}

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r > '~' })
}

// elide shortens text to a width. It keeps more of the end, which is where paths and
// numbered names differ.
func elide(text string, width int) string {
	const mark = "…"
	full := textWidth(text)
	if full <= width {
		return text
	}
	head := runewidth.Truncate(text, width/3, "") + mark
	return head + runewidth.TruncateLeft(text, full-(width-textWidth(head)), "")
}

// wrap breaks text into lines of at most a width: at a space, or else before a slash.
func wrap(text string, width int) []string {
	var lines []string
	for textWidth(text) > width {
		line := runewidth.Truncate(text, width, "")
		if at := cmp.Or(strings.LastIndexByte(line, ' ')+1, strings.LastIndexByte(line[1:], '/')+1); at > 1 {
			line = line[:at]
		}
		lines = append(lines, strings.TrimSuffix(line, " "))
		text = text[len(line):]
	}
	return append(lines, text)
}
