// Package watchtest models a file system and the kernel's fanotify queue in memory, for the
// tests of the watch's packages. It needs no privileges.
//
// The model queues the events that Linux does, in the same order, and merges them as Linux
// does. It imports none of the packages that are tested against it.
package watchtest

import (
	"slices"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// Inode is a file of the model. Files are numbered from 1, the top directory, as they are made.
type Inode struct {
	FID     format.FID
	Dir     bool
	Symlink bool
	Links   int
}

// Operation is a change to a name that has really happened.
type Operation struct {
	Kind          fanotify.Mask // Create, Delete or Rename
	Link, Target  tree.Link
	FID, Replaced format.FID
	Thread        int32
}

// Model is a file system whose operations fill a Queue.
type Model struct {
	Root   *Inode
	Names  map[tree.Link]*Inode
	Inodes map[format.FID]*Inode
	Queue  Queue

	// HasRename makes the kernel one with FAN_RENAME, whose events on names give the file.
	HasRename bool
	// LateEnds queues FAN_DELETE_SELF after FAN_DELETE, as Linux did from 5.3 to 5.16.
	LateEnds bool
	// Holder, unless it is zero, is a thread that uses the next directory to be removed.
	// It gets the FAN_DELETE_SELF at Release.
	Holder int32
	held   *Inode

	// Done, HasHad and EndedAt record the truth, for tests to compare with.
	Done    []Operation
	HasHad  map[tree.Link][]format.FID
	EndedAt map[format.FID]tree.Link
}

// New returns a model with an empty top directory.
func New() *Model {
	m := &Model{
		Names:   map[tree.Link]*Inode{},
		Inodes:  map[format.FID]*Inode{},
		Queue:   Queue{Thread: 1, MergeDepth: 128},
		HasHad:  map[tree.Link][]format.FID{},
		EndedAt: map[format.FID]tree.Link{},
	}
	m.Root = m.newInode(true)
	m.Root.Links = 1
	return m
}

// Run does a command with paths from the top directory, and reports whether that was possible.
//
//	write F    writes to a file, which it creates if need be
//	mkdir D    symlink L    ls D    rm F    ln F G    mv F G
//	chmod F    changes the attributes of a file or directory
//	rmtree F   removes a name and all below it
//	swap F G   exchanges two names
func (m *Model) Run(command string) bool {
	words := strings.Fields(command)
	a, aboveA := m.Resolve(words[1])
	b, aboveB := m.Resolve(words[len(words)-1])
	if aboveA == nil || aboveB == nil {
		return false
	}
	verb := words[0]
	f := m.Names[a]
	if f == nil {
		return m.create(verb, a)
	}
	g := m.Names[b]
	mayMove := f != g && !slices.Contains(aboveB, f) && !slices.Contains(aboveA, g)
	mayReplace := g == nil || (g.Dir == f.Dir && m.isEmpty(g))
	switch {
	case verb == "write" && !f.Dir:
		m.write(f, a)
	case verb == "ls" && f.Dir:
		m.onSelf(fanotify.Open, f)
	case verb == "chmod" && f.Dir:
		m.onSelf(fanotify.Attrib, f)
	case verb == "chmod":
		m.Queue.Add(Event{Mask: fanotify.Attrib, FID: f.FID, Link: a})
	case verb == "rmtree":
		m.removeTree(f, a)
	case verb == "ln" && !f.Dir && g == nil:
		m.onSelf(fanotify.Attrib, f)
		m.link(f, b)
	case verb == "rm" && m.isEmpty(f):
		m.remove(f, a)
	case verb == "mv" && mayMove && mayReplace:
		m.rename(f, g, a, b)
	case verb == "swap" && mayMove && g != nil:
		m.set(a, g)
		m.set(b, f)
		m.notifyMove(f, nil, a, b)
		m.notifyMove(g, nil, b, a)
	default:
		return false
	}
	return true
}

// Release ends the Holder's use of a removed directory.
func (m *Model) Release() {
	if m.held != nil && m.Holder != 0 {
		m.Queue.Thread = m.Holder
		m.Holder = 0
		m.onSelf(fanotify.DeleteSelf, m.held)
	}
}

// Resolve returns the name that a path ends in, and the directories above it. Those are nil
// if one is missing.
func (m *Model) Resolve(path string) (link tree.Link, above []*Inode) {
	dir := m.Root
	for name := range strings.SplitSeq(path, "/") {
		if dir == nil || !dir.Dir {
			return tree.Link{}, nil
		}
		link = tree.Link{Parent: dir.FID, Name: name}
		above = append(above, dir)
		dir = m.Names[link]
	}
	return link, above
}

func (m *Model) newInode(dir bool) *Inode {
	f := &Inode{FID: format.FID{Seq: uint64(len(m.Inodes) + 1)}, Dir: dir}
	m.Inodes[f.FID] = f
	return f
}

func (m *Model) isEmpty(f *Inode) bool {
	for link := range m.Names {
		if link.Parent == f.FID {
			return false
		}
	}
	return true
}

// set gives a name to a file, or to none, without an event.
func (m *Model) set(link tree.Link, f *Inode) {
	if old := m.Names[link]; old != nil {
		old.Links--
		m.EndedAt[old.FID] = link
		delete(m.Names, link)
	}
	if f != nil {
		f.Links++
		m.Names[link] = f
		m.HasHad[link] = append(m.HasHad[link], f.FID)
	}
}

func (m *Model) create(verb string, link tree.Link) bool {
	if verb != "write" && verb != "symlink" && verb != "mkdir" {
		return false
	}
	f := m.newInode(verb == "mkdir")
	f.Symlink = verb == "symlink"
	m.link(f, link)
	if verb == "write" {
		m.write(f, link)
	}
	return true
}

func (m *Model) write(f *Inode, link tree.Link) {
	m.Queue.Add(Event{Mask: fanotify.Open | fanotify.Modify, FID: f.FID, Link: link})
}

func (m *Model) link(f *Inode, link tree.Link) {
	m.set(link, f)
	m.Done = append(m.Done, Operation{Kind: fanotify.Create, Link: link, FID: f.FID, Thread: m.Queue.Thread})
	m.onName(fanotify.Create, f, link)
}

func (m *Model) remove(f *Inode, link tree.Link) {
	m.set(link, nil)
	m.Done = append(m.Done, Operation{Kind: fanotify.Delete, Link: link, FID: f.FID, Thread: m.Queue.Thread})
	if !f.Dir {
		m.onSelf(fanotify.Attrib, f)
	}
	if m.LateEnds {
		m.onName(fanotify.Delete, f, link)
	}
	if f.Dir && m.Holder != 0 && m.held == nil {
		m.held = f
	} else if f.Links == 0 {
		m.onSelf(fanotify.DeleteSelf, f)
	}
	if !m.LateEnds {
		m.onName(fanotify.Delete, f, link)
	}
}

func (m *Model) removeTree(f *Inode, link tree.Link) {
	var names []string
	for below := range m.Names {
		if below.Parent == f.FID {
			names = append(names, below.Name)
		}
	}
	slices.Sort(names)
	if len(names) > 0 {
		m.onSelf(fanotify.Open, f)
	}
	for _, name := range names {
		below := tree.Link{Parent: f.FID, Name: name}
		m.removeTree(m.Names[below], below)
	}
	m.remove(f, link)
}

func (m *Model) rename(f, replaced *Inode, from, to tree.Link) {
	op := Operation{Kind: fanotify.Rename, Link: from, Target: to, FID: f.FID, Thread: m.Queue.Thread}
	if replaced != nil {
		op.Replaced = replaced.FID
	}
	m.set(from, nil)
	m.set(to, f)
	m.Done = append(m.Done, op)
	m.notifyMove(f, replaced, from, to)
	if replaced != nil && replaced.Links == 0 {
		m.onSelf(fanotify.DeleteSelf, replaced)
	}
}

func (m *Model) notifyMove(f, replaced *Inode, from, to tree.Link) {
	if m.HasRename {
		m.Queue.Add(Event{Mask: maskFor(fanotify.Rename, f), FID: f.FID, Link: from, Target: to})
	} else {
		m.onName(fanotify.MovedFrom, f, from)
		m.onName(fanotify.MovedTo, f, to)
	}
	if replaced != nil {
		m.onSelf(fanotify.Attrib, replaced)
	}
	m.onSelf(fanotify.MoveSelf, f)
}

func (m *Model) onName(mask fanotify.Mask, f *Inode, link tree.Link) {
	e := Event{Mask: maskFor(mask, f), Link: link}
	if m.HasRename {
		e.FID = f.FID
	}
	m.Queue.Add(e)
}

func (m *Model) onSelf(mask fanotify.Mask, f *Inode) {
	m.Queue.Add(Event{Mask: maskFor(mask, f), FID: f.FID})
}

func maskFor(mask fanotify.Mask, f *Inode) fanotify.Mask {
	if f.Dir {
		return mask | fanotify.OnDir
	}
	return mask
}
