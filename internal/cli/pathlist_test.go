package cli

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"

	"github.com/llfeed/llfeed/format"
)

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func readList(text string, nulSeparated bool) ([]ListedPath, error) {
	return (&Env{Stdin: strings.NewReader(text)}).ReadPathList("-", nulSeparated)
}

func TestPathListAsPeopleSaveIt(t *testing.T) {
	t.Chdir(t.TempDir())
	const plain = "a b\n\nsub/é😀\n"
	want := []ListedPath{{"a b", 1}, {"sub/é😀", 3}}
	crlf := strings.ReplaceAll(plain, "\n", "\r\n")
	for name, text := range map[string]string{
		"plain": plain, "no last newline": strings.TrimSpace(plain), "CRLF": crlf, "CR": strings.ReplaceAll(plain, "\n", "\r"),
		"marked": byteOrderMark + crlf, "joined": byteOrderMark + "a b\n\n" + byteOrderMark + "sub/é😀\n\x1a",
		"UTF-16LE": inUTF16(binary.LittleEndian, byteOrderMark+crlf), "UTF-16BE": inUTF16(binary.BigEndian, byteOrderMark+plain),
		"unmarked UTF-16": inUTF16(binary.LittleEndian, crlf),
		"padded":          "  a b \t\n \nsub/é😀\u00a0\n", "quoted": "\"a b\"\n\n'sub/é😀'\n",
	} {
		if got, err := readList(text, false); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestPathListKeepsOddNames(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"padded ", `"quoted"`} {
		if err := os.WriteFile(name, nil, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	got, err := readList("padded \r\n\"quoted\"\n\xff#\n"+format.QuoteLine("a\n\xff")+"\n", false)
	if want := []ListedPath{{"padded ", 1}, {`"quoted"`, 2}, {"\xff#", 3}, {"a\n\xff", 4}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("by lines: got %+v, %v", got, err)
	}
	got, err = readList("\xff\xfe\x00 a\r\n\x00", true)
	if want := []ListedPath{{"\xff\xfe", 1}, {" a\r\n", 2}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("by NULs: got %+v, %v", got, err)
	}
}

func TestBadPathListNamesTheLine(t *testing.T) {
	marked := inUTF16(binary.LittleEndian, byteOrderMark+"a\n")
	for text, want := range map[string]string{
		"a\nb\x00c\x00":                 "line 2: it holds a NUL byte; give -0",
		"a\x00b\x00":                    "line 1: it holds a NUL byte; give -0",
		marked + "b":                    "line 2: its UTF-16",
		marked + "\x00\xd8b\x00":        "line 2: its UTF-16",
		"\xff\xfe\x00\x00a\x00\x00\x00": "UTF-32",
	} {
		if _, err := readList(text, false); !errors.Is(err, syscall.EINVAL) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
