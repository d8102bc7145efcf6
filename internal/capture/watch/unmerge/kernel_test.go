package unmerge

import (
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// inode is a file of the model.
type inode struct {
	fid   format.FID
	dir   bool
	links int
}

// operation is what a step that is not uncertain must be one of.
type operation struct {
	kind         Kind
	link, target tree.Link
	fid, other   format.FID
	thread       int32
}

// model is a file system, with the queue of a kernel that has no FAN_RENAME.
type model struct {
	root   *inode
	names  map[tree.Link]*inode
	inodes map[format.FID]*inode

	thread int32
	queue  []Event
	window uint64
	// interrupt says whether the queue is read just before an event.
	interrupt func() bool
	// reach is how many queued events the kernel tries to merge a new one with.
	reach int
	// lateEnds queues FAN_DELETE_SELF after FAN_DELETE, as Linux did from 5.3 to 5.16.
	lateEnds bool
	// anonymous puts all threads outside the reader's pid namespace.
	anonymous bool
	// holder, unless it is zero, is a thread that uses the next directory to be removed.
	// It gets the FAN_DELETE_SELF, when the model is told to release that.
	holder int32
	held   *inode

	done    []operation
	hasHad  map[tree.Link][]format.FID
	endedAt map[format.FID]tree.Link // of directories
}

func newModel() *model {
	m := &model{
		names: map[tree.Link]*inode{}, inodes: map[format.FID]*inode{}, thread: 1, reach: 128, interrupt: func() bool { return false },
		hasHad: map[tree.Link][]format.FID{}, endedAt: map[format.FID]tree.Link{},
	}
	m.root = m.newInode(true)
	m.root.links = 1
	return m
}

func (m *model) newInode(dir bool) *inode {
	f := &inode{fid: format.FID{Seq: uint64(len(m.inodes) + 1)}, dir: dir}
	m.inodes[f.fid] = f
	return f
}

func (m *model) notify(mask uint64, dir bool, fid format.FID, link tree.Link) {
	if dir {
		mask |= unix.FAN_ONDIR
	}
	if m.interrupt() {
		m.window++
	}
	for i := len(m.queue) - 1; i >= max(len(m.queue)-m.reach, 0) && m.queue[i].Window == m.window; i-- {
		if e := &m.queue[i]; e.Thread == m.thread && e.FID == fid && e.Link == link && (e.Mask^mask)&unix.FAN_ONDIR == 0 {
			e.Mask |= mask
			return
		}
	}
	m.queue = append(m.queue, Event{Mask: mask, Thread: m.thread, FID: fid, Link: link, Window: m.window})
}

func (m *model) onName(mask uint64, f *inode, link tree.Link) {
	m.notify(mask, f.dir, format.FID{}, link)
}

func (m *model) onSelf(mask uint64, f *inode) { m.notify(mask, f.dir, f.fid, tree.Link{}) }

// resolve also returns the directories above the name, which are nil if one is missing.
func (m *model) resolve(path string) (link tree.Link, above []*inode) {
	dir := m.root
	for name := range strings.SplitSeq(path, "/") {
		if dir == nil || !dir.dir {
			return tree.Link{}, nil
		}
		link, above = tree.Link{Parent: dir.fid, Name: name}, append(above, dir)
		dir = m.names[link]
	}
	return link, above
}

func (m *model) set(link tree.Link, f *inode) {
	if old := m.names[link]; old != nil {
		old.links--
		m.endedAt[old.fid] = link
		delete(m.names, link)
	}
	if f != nil {
		f.links++
		m.names[link], m.hasHad[link] = f, append(m.hasHad[link], f.fid)
	}
}

func (m *model) isEmpty(f *inode) bool {
	return !slices.ContainsFunc(slices.Collect(maps.Keys(m.names)), func(l tree.Link) bool { return l.Parent == f.fid })
}

// run does a command such as "mv a b", and reports whether that was possible.
func (m *model) run(command string) bool {
	words := strings.Fields(command)
	a, aboveA := m.resolve(words[1])
	b, aboveB := m.resolve(words[len(words)-1])
	f, g := m.names[a], m.names[b]
	if aboveA == nil || aboveB == nil {
		return false
	}
	switch verb := words[0]; {
	case verb == "write" && f != nil && !f.dir:
		m.notify(unix.FAN_OPEN, false, f.fid, a)
	case (verb == "write" || verb == "symlink" || verb == "mkdir") && f == nil:
		m.link(m.newInode(verb == "mkdir"), a)
		if verb == "write" {
			m.notify(unix.FAN_OPEN, false, m.names[a].fid, a)
		}
	case f == nil:
		return false
	case verb == "ls" && f.dir:
		m.onSelf(unix.FAN_OPEN, f)
	case verb == "ln" && !f.dir && g == nil:
		m.onSelf(counted, f)
		m.link(f, b)
	case verb == "rm" && m.isEmpty(f):
		m.remove(f, a)
	case f == g || slices.Contains(aboveB, f) || slices.Contains(aboveA, g):
		return false
	case verb == "mv" && (g == nil || (g.dir == f.dir && m.isEmpty(g))):
		m.rename(f, g, a, b)
	case verb == "swap" && g != nil:
		m.set(a, g)
		m.set(b, f)
		m.notifyMove(f, nil, a, b)
		m.notifyMove(g, nil, b, a)
	default:
		return false
	}
	return true
}

func (m *model) link(f *inode, link tree.Link) {
	m.set(link, f)
	m.done = append(m.done, operation{kind: Create, link: link, fid: f.fid, thread: m.thread})
	m.onName(created, f, link)
}

func (m *model) remove(f *inode, link tree.Link) {
	m.set(link, nil)
	m.done = append(m.done, operation{kind: Delete, link: link, fid: f.fid, thread: m.thread})
	if !f.dir {
		m.onSelf(counted, f)
	}
	if m.lateEnds {
		m.onName(deleted, f, link)
	}
	if f.dir && m.holder != 0 && m.held == nil {
		m.held = f
	} else if f.links == 0 {
		m.onSelf(deletedSelf, f)
	}
	if !m.lateEnds {
		m.onName(deleted, f, link)
	}
}

func (m *model) release() {
	if m.held != nil && m.holder != 0 {
		m.thread, m.holder = m.holder, 0
		m.onSelf(deletedSelf, m.held)
	}
}

func (m *model) rename(f, victim *inode, from, to tree.Link) {
	op := operation{kind: Rename, link: from, target: to, fid: f.fid, thread: m.thread}
	if victim != nil {
		op.other = victim.fid
	}
	m.set(from, nil)
	m.set(to, f)
	m.done = append(m.done, op)
	m.notifyMove(f, victim, from, to)
	if victim != nil && victim.links == 0 {
		m.onSelf(deletedSelf, victim)
	}
}

func (m *model) notifyMove(f, victim *inode, from, to tree.Link) {
	m.onName(movedFrom, f, from)
	m.onName(movedTo, f, to)
	if victim != nil {
		m.onSelf(counted, victim)
	}
	m.onSelf(movedSelf, f)
}

// drain empties the queue, as the inbox does.
func (m *model) drain() []Event {
	events := m.queue
	for i := range events {
		if m.anonymous {
			events[i].Thread = 0
		}
	}
	m.queue = nil
	m.window++
	return events
}

// look makes a batch of events that were read earlier.
func (m *model) look(events []Event) Batch {
	b := Batch{Events: events, Seen: map[tree.Link]Sight{}, Removed: map[format.FID]bool{}}
	for _, e := range events {
		if e.Mask&NameEvents == 0 {
			continue
		}
		b.Seen[e.Link], b.Removed[e.Link.Parent] = Sight{}, m.inodes[e.Link.Parent].links == 0
		if f := m.names[e.Link]; f != nil {
			b.Seen[e.Link] = Sight{Exists: true, Dir: f.dir, Linked: f.links > 1, FID: f.fid}
		}
	}
	b.Ahead = m.drain()
	return b
}
