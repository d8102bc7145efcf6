package format

import (
	"strings"
	"syscall"

	"pgregory.net/rapid"
)

// anyName mixes arbitrary bytes with those that have broken other tools' output.
var anyName = rapid.Custom(func(t *rapid.T) string {
	piece := rapid.OneOf(
		rapid.SampledFrom([]string{"/", "a", " ", "\n", `"`, `\`, "=", "\x1b[2J", "\x7f", "\xff", "\u009b", "\u202e", "\ufffd", "\U000e0001"}),
		rapid.Map(rapid.ByteMin(1), func(b byte) string { return string([]byte{b}) }),
		rapid.Map(rapid.Rune().Filter(func(r rune) bool { return r != 0 }), func(r rune) string { return string(r) }),
	)
	return strings.Join(rapid.SliceOfN(piece, 0, 12).Draw(t, "pieces"), "")
})

var anyEntry = rapid.Custom(func(t *rapid.T) Entry {
	e := rapid.Make[Entry]().Draw(t, "entry")
	e.Type %= TypeAdmin + 2
	e.Result %= 200
	for _, text := range []*string{&e.Path, &e.OldPath, &e.Target, &e.Xattr, &e.Subject, &e.Reason, &e.Caller.Comm} {
		*text = anyName.Draw(t, "text")
	}
	e.Event = rapid.SampledFrom([]Event{"", EventGap, "from a later version"}).Draw(t, "event")
	if !e.Stat.Valid {
		e.Stat = Stat{}
	}
	return e
})

// closeEntry is typical of what a feed holds.
func closeEntry() Entry {
	at := FileTime{Sec: 1767604502, Nsec: 412345}
	return Entry{
		Type: TypeClose, Seq: 7, Epoch: 1767604502001, Time: 1767604502_000412345, Flags: FlagFinished,
		Caller: Caller{UID: 1000, GID: 100, PID: 4321, Comm: "tar"},
		FID:    FID{Seq: 0x2a, OID: 0x91f3}, Parent: FID{Seq: 2, OID: 1}, Path: "/srv/data/src/a.txt",
		Mode: syscall.S_IFREG | 0o644, OpenFlags: syscall.O_WRONLY,
		Stat: Stat{Valid: true, Size: 12, Owner: 1000, Group: 100, Nlink: 1, Atime: at, Mtime: at, Ctime: at},
	}
}
