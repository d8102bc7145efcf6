package cli

import (
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"github.com/llfeed/llfeed/format"
)

// maxPathList is what one request to a server can carry.
const maxPathList = 256 << 20

// ListedPath is one path of a list.
type ListedPath struct {
	Path string
	Line int // from 1
}

// ReadPathList reads a file of paths, or stdin for "-". Its errors name the file.
//
// If nulSeparated is set, every other byte is part of a path. Otherwise there is
// a path on each line, as editors and other systems save them: a byte-order mark,
// UTF-16, any line ending and blank lines are understood. Padding and quotes are
// dropped, unless a file has the name that includes them.
func (e *Env) ReadPathList(file string, nulSeparated bool) ([]ListedPath, error) {
	data, err := e.readList(file)
	if err != nil {
		errno := format.ErrnoOf(err)
		return nil, format.Errorf(errno, "%s: %v", ListName(file), errno)
	}
	if nulSeparated {
		return splitAtNUL(string(data)), nil
	}
	lines, err := TextLines(data)
	if err != nil {
		return nil, format.Errorf(syscall.EINVAL, "%s: %v", ListName(file), err)
	}
	var paths []ListedPath
	for i, line := range lines {
		if strings.Contains(line, "\x00") {
			return nil, format.Errorf(syscall.EINVAL,
				"%s: line %d: it holds a NUL byte; give -0 if NULs separate the paths", ListName(file), i+1)
		}
		if path := pathOnLine(line); path != "" {
			paths = append(paths, ListedPath{Path: path, Line: i + 1})
		}
	}
	return paths, nil
}

// ListName names a list in a message.
func ListName(file string) string {
	if file == "-" {
		return "standard input"
	}
	return format.Quote(file)
}

func (e *Env) readList(file string) ([]byte, error) {
	in := e.Stdin
	if file != "-" {
		f, err := os.Open(file)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		in = f
	}
	data, err := io.ReadAll(io.LimitReader(in, maxPathList+1))
	if len(data) > maxPathList {
		return nil, syscall.EFBIG
	}
	return data, err
}

func splitAtNUL(text string) []ListedPath {
	var paths []ListedPath
	for i, path := range strings.Split(text, "\x00") {
		if path != "" {
			paths = append(paths, ListedPath{Path: path, Line: i + 1})
		}
	}
	return paths
}

// pathOnLine returns the path that a line of a list names, or "" for a blank line.
func pathOnLine(line string) string {
	isPadding := func(r rune) bool { return unicode.IsSpace(r) || r == '\x1a' } // DOS ends a file with ^Z.
	trimmed := strings.TrimFunc(line, isPadding)
	if trimmed == "" {
		return ""
	}
	path := unquote(trimmed)
	if path != line {
		if _, err := os.Lstat(line); err == nil {
			return line
		}
	}
	return path
}

// unquote reads what lfs itself prints for an odd name, and what a spreadsheet
// or a file manager puts around an ordinary one.
func unquote(s string) string {
	isEnclosedIn := func(quote byte) bool { return len(s) >= 3 && s[0] == quote && s[len(s)-1] == quote }
	if !isEnclosedIn('"') && !isEnclosedIn('\'') {
		return s
	}
	if path, err := strconv.Unquote(s); err == nil && utf8.ValidString(s) {
		return path
	}
	return strings.ReplaceAll(s[1:len(s)-1], `""`, `"`)
}
