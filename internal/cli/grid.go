package cli

import (
	"bufio"
	"io"
	"slices"
	"strings"

	"github.com/olekukonko/tablewriter"
	"github.com/olekukonko/tablewriter/pkg/twwidth"
	"github.com/olekukonko/tablewriter/renderer"
	"github.com/olekukonko/tablewriter/tw"
)

// These marks go into cells to steer tablewriter, and are removed from what it writes. None is
// printable, so none can be a part of a cell's own text.
const (
	// lineEnd follows the last cell of a line, which tablewriter pads like any other.
	lineEnd = "\x00"
	// tablewriter takes what is between hideStart and hideEnd for an escape sequence, of no width.
	hideStart = "\x1b]"
	hideEnd   = "\a"
	// spacer is a noncharacter, to which tablewriter gives one column in every locale.
	spacer = "\ufdd0"
)

var withoutMarks = strings.NewReplacer(hideStart, "", hideEnd, "", spacer, "")

// rowsPerPage is how many rows tablewriter gets at a time. It takes about 15 µs and several
// kilobytes for each, so a long listing would otherwise be slow to begin.
const rowsPerPage = 256

// grid has tablewriter lay cells out on a terminal: it aligns and pads the cells, spaces the
// columns, and puts a cell's further lines below its first.
//
// tablewriter must not change a cell's text, so its trimming and wrapping are off. Titles go
// in as an ordinary row, because it would recase those of a header. No cell has a tab, for
// whose width it would search the working directory for an .editorconfig.
type grid struct {
	columns []Column
	widths  []int // no cell is wider than its column
	gap     string
}

// gridCell returns the form in which tablewriter gets a cell of one or more lines.
func gridCell(s Stream, style Style, lines []string, endsRow bool) string {
	marked := make([]string, len(lines))
	for i, line := range lines {
		marked[i] = s.Paint(style, withTrueWidth(line))
		if endsRow {
			marked[i] += lineEnd
		}
	}
	return strings.Join(marked, "\n")
}

// withTrueWidth returns text in a form that tablewriter measures as a terminal does. It adds
// up the widths of single runes, which is too much for an emoji with a skin tone or for Hangul
// as macOS spells it, and it has its own idea of which terminals are East Asian.
func withTrueWidth(text string) string {
	if isASCII(text) {
		return text
	}
	if width := textWidth(text); width != twwidth.Width(text) {
		return hideStart + text + hideEnd + strings.Repeat(spacer, width)
	}
	return text
}

// print writes rows whose cells gridCell has made.
func (g grid) print(w io.Writer, rows [][]string) error {
	out := bufio.NewWriter(w)
	for page := range slices.Chunk(rows, rowsPerPage) {
		var text strings.Builder
		table := tablewriter.NewTable(&text, g.options()...)
		if err := table.Bulk(page); err != nil {
			return err
		}
		if err := table.Render(); err != nil {
			return err
		}
		for line := range strings.Lines(text.String()) {
			line, _, _ = strings.Cut(line, lineEnd)
			if _, err := withoutMarks.WriteString(out, line+"\n"); err != nil {
				return err
			}
		}
	}
	return out.Flush()
}

func (g grid) options() []tablewriter.Option {
	alignments := make([]tw.Align, len(g.columns))
	widths := tw.NewMapper[int, int]()
	for i, column := range g.columns {
		widths.Set(i, max(g.widths[i], 1)) // It would drop a column that has only combining marks.
		alignments[i] = tw.AlignLeft
		if column.Right {
			alignments[i] = tw.AlignRight
		}
	}
	return []tablewriter.Option{
		tablewriter.WithRenderer(renderer.NewBlueprint(tw.Rendition{
			Borders:  tw.BorderNone,
			Symbols:  tw.NewSymbolCustom("gap").WithColumn(g.gap),
			Settings: tw.Settings{Lines: tw.LinesNone},
		})),
		tablewriter.WithColumnWidths(widths),
		tablewriter.WithPadding(tw.PaddingNone),
		tablewriter.WithRowAlignmentConfig(tw.CellAlignment{PerColumn: alignments}),
		tablewriter.WithRowAutoWrap(tw.WrapNone),
		tablewriter.WithTrimSpace(tw.Off),
	}
}
