package format

import (
	"encoding/base64"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// AppendJSON appends the entry as one JSON object, without a newline. It
// allocates nothing if b has room.
//
// The keys seq, epoch, volume, feed, cookie, type, time, result, fid, parent_fid
// and flags are always there, and the others where they apply. mode holds the
// permission bits. Text that is not UTF-8 has U+FFFD for each bad byte, and comes
// exactly under a second key that ends in _base64.
func (e *Entry) AppendJSON(b []byte, volume, feed string) []byte {
	j := jsonObject(strconv.AppendUint(append(b, `{"seq":`...), uint64(e.Seq), 10))
	j = j.number("epoch", uint64(e.Epoch)).text("volume", volume).text("feed", feed)
	j = append(strconv.AppendUint(j.open("cookie"), uint64(e.Cookie), 10), '"')
	j = j.word("type", e.Type.String()).time("time", e.Time).number("result", uint64(e.Result))
	if e.Result != 0 {
		j = append(appendErrnoName(j.open("error"), e.Result), '"')
	}
	j = j.optionalText("path", e.Path).fid("fid", e.FID).fid("parent_fid", e.Parent)
	if kind := e.Kind(); kind != "" {
		j = j.word("kind", kind)
	}
	j = j.caller(&e.Caller).stat(e).details(e)
	return append(j.words("flags", uint32(e.Flags), flagWords[:]), '}')
}

// jsonObject is a buffer that ends in an unfinished object with at least one key.
type jsonObject []byte

func (j jsonObject) caller(c *Caller) jsonObject {
	if c.UID != NoID {
		j = j.number("uid", uint64(c.UID))
	}
	if c.GID != NoID {
		j = j.number("gid", uint64(c.GID))
	}
	if c.PID != 0 {
		j = j.number("pid", uint64(c.PID))
	}
	return j.optionalText("comm", c.Comm)
}

func (j jsonObject) stat(e *Entry) jsonObject {
	s := &e.Stat
	if !s.Valid {
		return j
	}
	j = j.number("size", s.Size).number("mode", e.permissions())
	j = j.number("owner", uint64(s.Owner)).number("group", uint64(s.Group)).number("nlink", uint64(s.Nlink))
	return j.fileTime("atime", s.Atime).fileTime("mtime", s.Mtime).fileTime("ctime", s.Ctime)
}

func (j jsonObject) details(e *Entry) jsonObject {
	if e.hasOpenFlags() {
		j = j.number("open_flags", uint64(e.OpenFlags))
	}
	j = j.optionalText("old_path", e.OldPath)
	if !e.OldParent.IsZero() {
		j = j.fid("old_parent_fid", e.OldParent)
	}
	if !e.Other.IsZero() {
		j = j.fid(e.otherKey(), e.Other)
	}
	j = j.optionalText("target", e.Target)
	if e.Changed != 0 {
		j = j.words("changed", uint32(e.Changed), changedWords[:])
	}
	j = j.optionalText("xattr", e.Xattr).optionalText("event", string(e.Event))
	j = j.optionalText("subject", e.Subject).optionalText("reason", e.Reason)
	if e.Since != 0 {
		j = j.time("since", e.Since)
	}
	return j
}

func (j jsonObject) key(key string) jsonObject {
	return append(append(append(j, `,"`...), key...), `":`...)
}

// open starts a string, which the caller ends.
func (j jsonObject) open(key string) jsonObject { return append(j.key(key), '"') }

func (j jsonObject) number(key string, n uint64) jsonObject {
	return strconv.AppendUint(j.key(key), n, 10)
}

// word writes a string that needs no escapes.
func (j jsonObject) word(key, word string) jsonObject {
	return append(append(j.open(key), word...), '"')
}

func (j jsonObject) words(key string, set uint32, names []string) jsonObject {
	return append(appendWords(append(j.key(key), '['), set, names, `"`), ']')
}

func (j jsonObject) fid(key string, f FID) jsonObject { return append(f.appendText(j.open(key)), '"') }

func (j jsonObject) time(key string, t Time) jsonObject {
	return append(t.appendText(j.open(key)), '"')
}

func (j jsonObject) fileTime(key string, t FileTime) jsonObject {
	return append(t.appendText(j.open(key)), '"')
}

func (j jsonObject) optionalText(key, s string) jsonObject {
	if s == "" {
		return j
	}
	return j.text(key, s)
}

func (j jsonObject) text(key, s string) jsonObject {
	j, exact := appendEscaped(j.open(key), s)
	if !exact {
		j = append(append(append(j, `","`...), key...), `_base64":"`...)
		j = base64.StdEncoding.AppendEncode(j, []byte(s))
	}
	return append(j, '"')
}

// appendEscaped writes the inside of a JSON string, and reports whether it holds
// s exactly. Beyond what JSON demands it escapes all that is unprintable, because
// this output reaches terminals too.
func appendEscaped(b []byte, s string) (_ []byte, exact bool) {
	exact = true
	done := 0
	for i := 0; i < len(s); {
		if c := s[i]; ' ' <= c && c <= '~' && c != '"' && c != '\\' {
			i++
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		invalid := r == utf8.RuneError && size == 1
		if invalid || size == 1 || !strconv.IsPrint(r) {
			b = appendEscape(append(b, s[done:i]...), r)
			done, exact = i+size, exact && !invalid
		}
		i += size
	}
	return append(b, s[done:]...), exact
}

func appendEscape(b []byte, r rune) []byte {
	const hex = "0123456789abcdef"
	switch {
	case r == '"' || r == '\\':
		return append(b, '\\', byte(r))
	case r == '\n':
		return append(b, `\n`...)
	case r == '\t':
		return append(b, `\t`...)
	case r > 0xffff:
		high, low := utf16.EncodeRune(r)
		return appendEscape(appendEscape(b, high), low)
	}
	return append(b, '\\', 'u', hex[r>>12], hex[r>>8&15], hex[r>>4&15], hex[r&15])
}
