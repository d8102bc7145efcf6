package format

import (
	"strings"
	"syscall"
	"testing"
)

func TestParseRecordMask(t *testing.T) {
	for text, want := range map[string]RecordMask{
		"default":            DefaultRecords,
		"MARK creat,HSM":     1<<RecordMark | 1<<RecordCreate | 1<<16,
		"+OPEN -mtime":       DefaultRecords&^(1<<RecordMtime) | 1<<RecordOpen,
		"ALL -OPEN,-ATIME":   DefaultRecords,
		"0x6|NOPEN":          1<<RecordCreate | 1<<RecordMkdir | 1<<RecordNopen,
		"":                   0,
		"MARK":               0,
		"+":                  0,
		"CREAT,nonsense":     0,
		"0xffffffffffffffff": 0,
	} {
		if got, err := ParseRecordMask(text); (err != nil) != (want == 0) || (err == nil && got != want) {
			t.Errorf("%q gives %#x, %v; want %#x", text, got, err, want)
		}
	}
}

func TestNamesCannotForgeARecordsFields(t *testing.T) {
	parent := FID{Seq: 2}
	for want, e := range map[string]Entry{
		` p=[0x2:0x0:0x0] "a\x20s=[0x9:0x0:0x0]" s=[0:0x0:0x0] sp=[0x2:0x0:0x0] b c`: {
			Type: TypeRename, Parent: parent, Path: "/a s=[0x9:0x0:0x0]", OldParent: parent, OldPath: "/b c",
		},
		` x="user.a\x20b" p=[0x2:0x0:0x0] "\x1b[2J"`: {Type: TypeAttrib, Changed: ChangedXattr, Xattr: "user.a b", Parent: parent, Path: "/\x1b[2J"},
		` nid=0@lo m=-w-`: {Type: TypeOpen, OpenFlags: syscall.O_WRONLY, Flags: FlagUnlinked, Parent: parent, Path: "/gone"},
	} {
		if got := string(e.AppendRecord(nil)); !strings.HasSuffix(got, want) {
			t.Errorf("got %s\nwant it to end in %s", got, want)
		}
	}
}
