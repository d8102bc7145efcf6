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
	j := jsonObject(append(b, `{"seq":`...)).number(uint64(e.Seq))
	j = j.key("epoch").number(uint64(e.Epoch)).text("volume", volume).text("feed", feed)
	j = j.key("cookie").quote().number(uint64(e.Cookie)).quote()
	j = j.key("type").word(e.Type.String()).key("time").time(e.Time).key("result").number(uint64(e.Result))
	if e.Result != 0 {
		j = append(appendErrnoName(j.key("error").quote(), e.Result), '"')
	}
	j = j.optionalText("path", e.Path).key("fid").fid(e.FID).key("parent_fid").fid(e.Parent)
	if kind := e.Kind(); kind != "" {
		j = j.key("kind").word(kind)
	}
	j = j.caller(&e.Caller).stat(e).details(e)
	return append(j.key("flags").words(uint32(e.Flags), flagWords[:]), '}')
}

// jsonObject is a buffer that ends in an unfinished object with at least one key.
type jsonObject []byte

func (j jsonObject) caller(c *Caller) jsonObject {
	if c.UID != NoID {
		j = j.key("uid").number(uint64(c.UID))
	}
	if c.GID != NoID {
		j = j.key("gid").number(uint64(c.GID))
	}
	if c.PID != 0 {
		j = j.key("pid").number(uint64(c.PID))
	}
	return j.optionalText("comm", c.Comm)
}

func (j jsonObject) stat(e *Entry) jsonObject {
	s := &e.Stat
	if !s.Valid {
		return j
	}
	j = j.key("size").number(s.Size).key("mode").number(e.permissions())
	j = j.key("owner").number(uint64(s.Owner)).key("group").number(uint64(s.Group)).key("nlink").number(uint64(s.Nlink))
	return j.key("atime").fileTime(s.Atime).key("mtime").fileTime(s.Mtime).key("ctime").fileTime(s.Ctime)
}

func (j jsonObject) details(e *Entry) jsonObject {
	if e.hasOpenFlags() {
		j = j.key("open_flags").number(uint64(e.OpenFlags))
	}
	j = j.optionalText("old_path", e.OldPath)
	if !e.OldParent.IsZero() {
		j = j.key("old_parent_fid").fid(e.OldParent)
	}
	if !e.Other.IsZero() {
		j = j.key(e.otherKey()).fid(e.Other)
	}
	j = j.optionalText("target", e.Target)
	if e.Changed != 0 {
		j = j.key("changed").words(uint32(e.Changed), changedWords[:])
	}
	j = j.optionalText("xattr", e.Xattr).optionalText("event", string(e.Event))
	j = j.optionalText("subject", e.Subject).optionalText("reason", e.Reason)
	if e.Since != 0 {
		j = j.key("since").time(e.Since)
	}
	return j
}

// key is apart from the values so that it is inlined, and copies constants.
func (j jsonObject) key(key string) jsonObject {
	return append(append(append(j, ',', '"'), key...), '"', ':')
}

func (j jsonObject) quote() jsonObject { return append(j, '"') }

func (j jsonObject) number(n uint64) jsonObject { return appendDecimal(j, n) }

// word writes a string that needs no escapes.
func (j jsonObject) word(word string) jsonObject { return append(j.quote(), word...).quote() }

func (j jsonObject) words(set uint32, names []string) jsonObject {
	return append(appendWords(append(j, '['), set, names, `"`), ']')
}

func (j jsonObject) fid(f FID) jsonObject { return append(f.appendText(j.quote()), '"') }

func (j jsonObject) time(t Time) jsonObject { return append(t.appendText(j.quote()), '"') }

func (j jsonObject) fileTime(t FileTime) jsonObject { return append(t.appendText(j.quote()), '"') }

func (j jsonObject) optionalText(key, s string) jsonObject {
	if s == "" {
		return j
	}
	return j.text(key, s)
}

func (j jsonObject) text(key, s string) jsonObject {
	j, exact := appendEscaped(j.key(key).quote(), s)
	if !exact {
		j = append(append(append(j, `","`...), key...), `_base64":"`...)
		j = base64.StdEncoding.AppendEncode(j, []byte(s))
	}
	return append(j, '"')
}

var plainInJSON = func() (plain [256]bool) {
	for c := ' '; c <= '~'; c++ {
		plain[c] = c != '"' && c != '\\'
	}
	return plain
}()

// plainPrefix returns how much of s certainly needs no escapes. It takes eight bytes
// at a time, with one branch for all of them.
func plainPrefix(s string) (n int) {
	for len(s) >= 8 {
		const ones, highBits = 0x0101010101010101, 0x8080808080808080
		w := uint64(s[0]) | uint64(s[1])<<8 | uint64(s[2])<<16 | uint64(s[3])<<24 |
			uint64(s[4])<<32 | uint64(s[5])<<40 | uint64(s[6])<<48 | uint64(s[7])<<56
		// A byte's high bit ends up set if it is above '~', below ' ', a quote or a backslash.
		if (w|(w+ones)|(w-' '*ones)|(w^'"'*ones-ones)|(w^'\\'*ones-ones))&highBits != 0 {
			break
		}
		s = s[8:]
		n += 8
	}
	return n
}

// appendEscaped writes the inside of a JSON string, and reports whether it holds
// s exactly. Beyond what JSON demands it escapes all that is unprintable, because
// this output reaches terminals too.
func appendEscaped(b []byte, s string) (_ []byte, exact bool) {
	exact = true
	done := 0
	for i := plainPrefix(s); i < len(s); {
		if plainInJSON[s[i]] {
			i++
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		invalid := r == utf8.RuneError && size == 1
		if invalid || size == 1 || !strconv.IsPrint(r) {
			b = appendEscape(append(b, s[done:i]...), r)
			done = i + size
			exact = exact && !invalid
		}
		i += size
	}
	return append(b, s[done:]...), exact
}

func appendEscape(b []byte, r rune) []byte {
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
	return append(b, '\\', 'u', hexDigits[r>>12], hexDigits[r>>8&15], hexDigits[r>>4&15], hexDigits[r&15])
}
