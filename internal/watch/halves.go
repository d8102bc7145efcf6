package watch

// Without FAN_RENAME, the kernel reports a rename as two halves, and names no file in an
// event on a name. This file turns those events into the ones that a round expects.

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/watch/unmerge"
)

// clues are the events that tell which file an event on a name is about.
const clues = unix.FAN_OPEN | unix.FAN_ATTRIB | unix.FAN_MOVE_SELF

// inHalves returns what to ask for instead of some events.
func inHalves(events uint64) uint64 {
	if events == 0 {
		return 0
	}
	return events&^unix.FAN_RENAME | unmerge.NameEvents | clues
}

// inference is what an event that was worked out says beyond the kernel's.
type inference struct {
	uncertain bool
	exchange  bool        // it is the first half of one
	tangled   bool        // a directory may have moved from or to its name
	among     []tree.Link // its directory was deleted under one of these names
}

// takeExplained is inbox.take for such a kernel. What has come in after its look at the
// names stays in the inbox, for the next call.
func (r *round) takeExplained() batch {
	b := r.inbox.take()
	if b.lost != nil || len(b.events) == 0 {
		return b
	}
	story := unmerge.Batch{Events: plain(b.events)}
	r.lookAtNames(&story)
	ahead, lost := r.inbox.peek()
	if lost != nil {
		b.events, b.lost = nil, lost
		return b
	}
	story.Ahead = plain(ahead)
	causes := slices.Concat(b.events, ahead)
	b.events = nil
	for _, step := range r.history.Explain(story) {
		b.events = appendStep(b.events, step, causes)
	}
	return b
}

func plain(events []*event) []unmerge.Event {
	list := make([]unmerge.Event, len(events))
	for i, e := range events {
		list[i] = unmerge.Event{Mask: e.mask, Thread: e.pid, FID: e.fid, Link: e.link, Window: e.window}
	}
	return list
}

// lookAtNames looks at each name that a batch changes. When it returns, every change
// that it may have seen is in the queue.
func (r *round) lookAtNames(b *unmerge.Batch) {
	b.Seen, b.Removed = map[tree.Link]unmerge.Sight{}, map[format.FID]bool{}
	names := map[format.FID][]string{}
	for _, e := range b.Events {
		if _, listed := b.Seen[e.Link]; !listed && e.Mask&unmerge.NameEvents != 0 {
			b.Seen[e.Link] = unmerge.Sight{}
			names[e.Link.Parent] = append(names[e.Link.Parent], e.Link.Name)
		}
	}
	for dir, names := range names {
		err := r.Around.With(dir, func(fd int) error {
			for _, name := range names {
				b.Seen[tree.Link{Parent: dir, Name: name}] = r.lookAtName(fd, name)
			}
			var stat unix.Stat_t
			err := unix.Fstat(fd, &stat)
			b.Removed[dir] = err == nil && stat.Nlink == 0
			return err
		})
		r.check(err)
		if tree.IsGone(err) {
			b.Removed[dir] = true
		} else {
			r.awaitDir(dir)
		}
	}
}

func (r *round) lookAtName(dir int, name string) unmerge.Sight {
	f, err := r.Around.StatAt(dir, name)
	r.check(err)
	if tree.IsGone(err) {
		return unmerge.Sight{}
	}
	return unmerge.Sight{Exists: true, Dir: f.IsDir(), FID: f.FID}
}

// appendStep appends the events that a newer kernel would have given for a step.
func appendStep(events []*event, step unmerge.Step, causes []*event) []*event {
	e := &event{fid: step.FID, link: step.Link, target: step.Target}
	e.inferred = &inference{uncertain: step.Uncertain, among: step.Among}
	if step.Cause >= 0 {
		e.pid, e.process = causes[step.Cause].pid, causes[step.Cause].process
	}
	switch step.Kind {
	case unmerge.Pass:
		e = causes[step.Cause]
		e.mask &^= unix.FAN_MOVE_SELF // It has served, and a round would pair it again.
		e.unnamed = e.isDir() && e.has(unix.FAN_DELETE_SELF) && isVictim(events, e.fid)
		return append(events, e)
	case unmerge.Create:
		e.mask = unix.FAN_CREATE | onDir(step.Dir)
	case unmerge.Delete:
		e.mask = unix.FAN_DELETE | onDir(step.Dir)
	case unmerge.Rename:
		e.mask, e.victim = unix.FAN_RENAME|onDir(step.Dir), step.Other
	case unmerge.Exchange:
		e.mask = unix.FAN_RENAME | onDir(step.Dir)
		back := *e
		back.mask, back.fid, back.link, back.target = unix.FAN_RENAME|onDir(step.OtherDir), step.Other, step.Target, step.Link
		e.inferred = &inference{exchange: true}
		return append(events, e, &back)
	case unmerge.Tangle:
		e.inferred.tangled = true
	case unmerge.Unplaced:
		e.mask = unix.FAN_ONDIR
	}
	return append(events, e)
}

// isVictim reports whether one of the last events is a rename over a directory. Then the
// directory's FAN_ATTRIB is only that of its link count.
func isVictim(events []*event, dir format.FID) bool {
	const reach = 8 // Other threads' events may come between.
	for _, e := range events[max(len(events)-reach, 0):] {
		if e.victim == dir {
			return true
		}
	}
	return false
}

func onDir(dir bool) uint64 {
	if dir {
		return unix.FAN_ONDIR
	}
	return 0
}

// fileInferred notes what an event tells about directories that are asked for earlier.
func (r *round) fileInferred(e *event) {
	switch {
	case e.inferred.tangled:
		r.tangles[e.link] = true
	case e.inferred.among != nil:
		r.fileOf(e).among = e.inferred.among
	case !e.victim.IsZero():
		r.fileFor(e.victim, e.isDir()).replacedBy = e
	}
}

// checkInferred ends the round if an event leaves something open that the tree's entries
// depend on. What is not known about the rest of the file system does no harm.
func (r *round) checkInferred(e *event) {
	_, member := r.members.byLink[e.link]
	_, overMember := r.members.byLink[e.target]
	switch {
	case e.inferred.tangled:
		r.checkTangle(e.link)
		r.dirs.forgetAt(e.link)
	case (member || overMember) && (e.inferred.uncertain || unmerge.IsUnknown(e.fid)):
		// A fileset knows such a file by its FID. The gap finds its heir.
		r.fail(errUnplaced)
	case e.isDir() && e.has(unix.FAN_DELETE) && r.dirs.isPresumed(e.fid) && r.spotOf(e.link).zone == inside:
		r.fail(errUnplaced)
	}
}

func (r *round) checkTangle(link tree.Link) {
	if zone := r.spotOf(link).zone; zone == inside || zone == lost {
		r.fail(errTangled)
	}
}

// dirAmong places a directory that was deleted under one of several names.
func (r *round) dirAmong(fid format.FID, links []tree.Link) dir {
	if len(links) == 1 {
		return dir{link: links[0]}
	}
	presumed := dir{zone: hidden, presumed: true}
	r.dirs.put(fid, presumed) // Some of the names may be below it.
	for _, link := range links {
		if zone := r.spotOfDir(link.Parent).zone; zone == inside || zone == lost {
			r.fail(errUnplaced)
		}
	}
	return presumed
}

// trueFID returns what an entry may say of a file: zero if it is not known.
func (f *file) trueFID() format.FID {
	if unmerge.IsUnknown(f.fid) {
		return format.FID{}
	}
	return f.fid
}

func (f *file) isUnknown() bool { return f != nil && unmerge.IsUnknown(f.fid) }
