package format

import (
	"cmp"
	"strconv"
)

// TextOptions supply what a line of text shows and an entry does not hold.
type TextOptions struct {
	// Host is the machine in the source field; "0" if empty, as in Lustre's 0@lo.
	Host string
	// Feed, if set, is shown in a field of its own, to tell merged feeds apart.
	Feed string
	// UserName names the caller. If it is nil, the uid is shown.
	UserName func(uid uint32) string
	// Color adds a terminal's escape sequences.
	Color bool
}

// The parameters of SGR escape sequences.
const (
	bold    = "1"
	faint   = "2"
	red     = "31"
	green   = "32"
	yellow  = "33"
	blue    = "34"
	magenta = "35"
	cyan    = "36"
	alarm   = bold + ";" + red
)

var typeColors = [...]string{
	TypeCreate: green, TypeUnlink: red, TypeOpen: blue, TypeClose: blue, TypeRead: cyan,
	TypeWrite: yellow, TypeAttrib: yellow, TypeRename: magenta, TypeLink: green, TypeAdmin: bold + ";" + magenta,
}

// AppendText appends the entry as one line of key=value pairs, without a newline.
// It allocates nothing if b has room. Every line starts with the same keys:
//
//	logid=1 cookie=0 type=OPEN rc=0 name=/srv/a fid=[0x2a:0x91f3:0x0] source=host@lo
//
// uid comes next if the caller is known. The rest are named as in AppendJSON,
// with mode and open_flags in octal. Values are quoted as by Quote.
func (e *Entry) AppendText(b []byte, o TextOptions) []byte {
	l := textLine(appendDecimal(append(b, "logid="...), uint64(e.Seq)))
	l = l.number("cookie", uint64(e.Cookie)).key("type")
	if int(e.Type) < len(typeColors) {
		l = l.style(o.Color, typeColors[e.Type])
	}
	l = l.upper(e.Type.String()).plain(o.Color).key("rc")
	if e.Result == 0 {
		l = append(l, '0')
	} else {
		l = appendErrnoName(append(l.style(o.Color, alarm), '-'), e.Result)
		l = l.plain(o.Color)
	}
	l = appendQuoted(l.key("name").style(o.Color, bold), e.Path)
	l = l.plain(o.Color).style(o.Color, faint).fid("fid", e.FID).source(cmp.Or(o.Host, "0")).plain(o.Color)
	if uid := e.Caller.UID; uid != NoID && o.UserName != nil {
		l = l.text("uid", o.UserName(uid))
	} else if uid != NoID {
		l = l.number("uid", uint64(uid))
	}
	l = l.text("feed", o.Feed).details(e)
	return l.style(o.Color, faint).circumstances(e).plain(o.Color)
}

// textLine is a buffer that ends in an unfinished line with at least one pair.
type textLine []byte

// details writes what was done.
func (l textLine) details(e *Entry) textLine {
	l = l.text("event", string(e.Event)).text("subject", e.Subject).text("reason", e.Reason)
	if e.Since != 0 {
		l = e.Since.appendText(l.key("since"))
	}
	l = l.text("old_path", e.OldPath).text("target", e.Target)
	if !e.Other.IsZero() {
		l = l.fid(e.otherKey(), e.Other)
	}
	if e.Changed != 0 {
		l = appendWords(l.key("changed"), uint32(e.Changed), changedWords[:], "")
	}
	l = l.text("xattr", e.Xattr)
	if e.Flags != 0 {
		l = appendWords(l.key("flags"), uint32(e.Flags), flagWords[:], "")
	}
	return l
}

// circumstances writes to what, by which process and when. A line is for people,
// so of the file's attributes it has only those that the event was about.
func (l textLine) circumstances(e *Entry) textLine {
	l = l.text("kind", e.Kind())
	if s := &e.Stat; s.Valid {
		if !e.IsDir() && (e.Type == TypeWrite || e.Type == TypeClose || e.Changed&ChangedSize != 0) {
			l = l.number("size", s.Size)
		}
		if e.Type == TypeCreate || e.Changed&ChangedMode != 0 {
			l = l.octal("mode", e.permissions())
		}
		if e.Changed&ChangedOwner != 0 {
			l = l.number("owner", uint64(s.Owner))
		}
		if e.Changed&ChangedGroup != 0 {
			l = l.number("group", uint64(s.Group))
		}
		if e.Changed&ChangedAtime != 0 {
			l = s.Atime.appendText(l.key("atime"))
		}
		if e.Changed&ChangedMtime != 0 {
			l = s.Mtime.appendText(l.key("mtime"))
		}
	}
	if e.Type == TypeOpen {
		l = l.octal("open_flags", uint64(e.OpenFlags))
	}
	if e.Caller.PID != 0 {
		l = l.number("pid", uint64(e.Caller.PID))
	}
	return e.Time.appendText(l.text("comm", e.Caller.Comm).key("time"))
}

func (l textLine) key(key string) textLine { return append(append(append(l, ' '), key...), '=') }

func (l textLine) number(key string, n uint64) textLine { return appendDecimal(l.key(key), n) }

func (l textLine) octal(key string, n uint64) textLine {
	l = append(l.key(key), '0')
	if n == 0 {
		return l
	}
	return strconv.AppendUint(l, n, 8)
}

func (l textLine) fid(key string, f FID) textLine { return f.appendText(l.key(key)) }

// text leaves out an empty value.
func (l textLine) text(key, s string) textLine {
	if s == "" {
		return l
	}
	return appendQuoted(l.key(key), s)
}

func (l textLine) source(host string) textLine {
	l = l.key("source")
	if isBare(host) {
		return append(append(l, host...), "@lo"...)
	}
	l = strconv.AppendQuote(l, host)
	return append(l[:len(l)-1], `@lo"`...)
}

func (l textLine) upper(word string) textLine {
	for _, c := range []byte(word) {
		if 'a' <= c && c <= 'z' {
			c -= 'a' - 'A'
		}
		l = append(l, c)
	}
	return l
}

func (l textLine) style(color bool, sgr string) textLine {
	if !color {
		return l
	}
	return append(append(append(l, "\x1b["...), sgr...), 'm')
}

func (l textLine) plain(color bool) textLine { return l.style(color, "0") }
