package cli

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/llfeed/llfeed/format"
)

// none stands for an empty cell, so that every line has all of its fields.
const none = "-"

// Cell is one value, as a person and as a script should get it. Its text must be printable,
// so make a cell for a name with Text.
type Cell struct {
	Human string // if empty, Plain
	Plain string
	Style Style
}

// textOn returns the form of the value that suits a stream.
func (c Cell) textOn(s Stream) string {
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
		quoted[i] = format.Quote(name)
		if strings.Contains(name, ",") {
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
