package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// eventBuilder starts the events of requests. Each method returns nil if no consumer could want
// the event, and needs the log's gate, which keeps the event's path true until it is recorded.
type eventBuilder struct {
	log     *changelog.Log
	table   *nodes.Table
	journal *journal.Journal
}

func identify(c fuse.Caller) format.Caller { return process.Identify(c.Pid, c.Uid, c.Gid) }

// describe gives an event, which may be nil, the attributes of its file.
func describe(ev *changelog.Event, f *tree.File) {
	if ev != nil {
		f.Describe(&ev.Entry)
	}
}

func (b *eventBuilder) wanted(t format.Type) bool { return b.log.Wants(t.Mask() | format.MaskErr) }

// inDir starts an event about a name in a directory.
func (b *eventBuilder) inDir(t format.Type, c fuse.Caller, dir *nodes.Node, text string) *changelog.Event {
	if !b.wanted(t) {
		return nil
	}
	ev := &changelog.Event{Entry: format.Entry{Type: t, Caller: identify(c)}}
	ev.SetPlace(b.table.PlaceIn(dir, text))
	return ev
}

// onNode starts an event about a file, by the name that the caller has just looked up.
func (b *eventBuilder) onNode(t format.Type, c fuse.Caller, n *nodes.Node) *changelog.Event {
	if !b.wanted(t) {
		return nil
	}
	return b.newEvent(t, identify(c), n, b.table.TakeName(n, c.Pid))
}

// onName starts an event about a file by one of its names.
func (b *eventBuilder) onName(t format.Type, c fuse.Caller, n *nodes.Node, name *nodes.Name) *changelog.Event {
	if !b.wanted(t) {
		return nil
	}
	return b.newEvent(t, identify(c), n, name)
}

// onFile starts an event about an open file, whose attributes are st or, if that is nil, are
// read now. It needs the node's lock.
func (b *eventBuilder) onFile(t format.Type, f *nodes.File, st *tree.File) *changelog.Event {
	if !b.log.Wants(t.Mask() | format.MaskErr | changelog.WriterMask) {
		return nil
	}
	ev := b.newEvent(t, f.Opener, f.Node, f.Name)
	ev.OpenFlags = f.Flags
	reportsWrites := f.Writer && (t == format.TypeWrite || t == format.TypeClose)
	if reportsWrites && b.journal.Followed() {
		ev.Cookie = f.Node.Track.Cookie()
	}
	if st == nil {
		st = &tree.File{FID: f.Node.FID}
		if unix.Fstat(f.FD, &st.Stat_t) != nil {
			return ev
		}
	}
	describe(ev, st)
	ev.Stat.Nlink = f.Node.VisibleLinks(ev.Stat.Nlink)
	return ev
}

func (b *eventBuilder) newEvent(t format.Type, who format.Caller, n *nodes.Node, name *nodes.Name) *changelog.Event {
	ev := &changelog.Event{Entry: format.Entry{Type: t, Caller: who, FID: n.FID, Mode: n.Kind}, Aliases: b.aliases(n)}
	place, gone := b.table.PlaceOf(n, name)
	ev.SetPlace(place)
	if gone {
		ev.Flags |= format.FlagUnlinked
	}
	return ev
}

// aliases returns the known names of a file that has several, if that can matter.
func (b *eventBuilder) aliases(n *nodes.Node) []tree.Place {
	if !n.Linked.Load() {
		return nil
	}
	return b.log.Aliases(n.FID)
}
