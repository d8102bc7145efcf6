package watch

// Without FAN_RENAME, the kernel reports a rename as two halves, and names no file in an
// event on a name. This file turns those events into the ones that a round expects.

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/tree"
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

// maxExtensions is how often a batch is extended to take in the end of a rename.
const maxExtensions = 16

// inference is what an event that was worked out says beyond the kernel's.
type inference struct {
	uncertain bool
	tangled   bool        // a directory may have moved from or to its name
	among     []tree.Link // its directory was deleted under one of these names
}

// takeExplained is inbox.take for such a kernel. What has come in after its look at the
// names stays in the inbox, for the next call.
func (r *round) takeExplained() batch {
	story := unmerge.Batch{Seen: map[tree.Link]unmerge.Sight{}, Removed: map[format.FID]bool{}}
	var causes []*event
	for extensions := 0; ; extensions++ {
		b := r.inbox.take()
		if b.lost != nil || len(b.events) == 0 {
			return b
		}
		causes, story.Events = append(causes, b.events...), append(story.Events, plain(b.events)...)
		r.lookAtNames(&story, b.events)
		ahead, lost := r.inbox.peek()
		b.events, b.lost, story.Ahead = nil, lost, plain(ahead)
		if lost != nil {
			return b
		}
		if extensions == maxExtensions || len(causes) > maxQueued || !story.SplitsRename() {
			b.events = eventsOfSteps(r.history.Explain(story), causes)
			return b
		}
		r.batches = append(r.batches, b)
	}
}

func plain(events []*event) []unmerge.Event {
	list := make([]unmerge.Event, len(events))
	for i, e := range events {
		list[i] = unmerge.Event{Mask: e.mask, Thread: e.pid, FID: e.fid, Link: e.link, Window: e.window}
	}
	return list
}

// lookAtNames looks at each name that some events change. When it returns, every change
// that it may have seen is in the queue.
func (r *round) lookAtNames(b *unmerge.Batch, events []*event) {
	names, listed := map[format.FID][]string{}, map[tree.Link]bool{}
	for _, e := range events {
		if e.has(unmerge.NameEvents) && !listed[e.link] {
			listed[e.link], b.Seen[e.link] = true, unmerge.Sight{}
			names[e.link.Parent] = append(names[e.link.Parent], e.link.Name)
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
	return unmerge.Sight{Exists: true, Dir: f.IsDir(), Linked: f.Nlink > 1, FID: f.FID}
}

// eventsOfSteps returns the events that a newer kernel would have given for some steps.
func eventsOfSteps(steps []unmerge.Step, causes []*event) []*event {
	events := make([]*event, 0, len(steps))
	victims := map[format.FID]bool{}
	for _, step := range steps {
		if step.Kind != unmerge.Pass {
			victims[step.Other] = true
			events = append(events, eventOfStep(step, causes))
			continue
		}
		e := causes[step.Cause]
		if e.isUseOfDir() { // It was only a clue.
			continue
		}
		e.mask &^= unix.FAN_MOVE_SELF // It has served, and a round would pair it again.
		e.unnamed = e.isDir() && victims[e.fid]
		events = append(events, e)
	}
	return events
}

func eventOfStep(step unmerge.Step, causes []*event) *event {
	e := &event{mask: onDir(step.Dir), fid: step.FID, link: step.Link, target: step.Target, victim: step.Other}
	e.inferred = &inference{uncertain: step.Uncertain, tangled: step.Kind == unmerge.Tangle, among: step.Among}
	if step.Cause >= 0 {
		e.pid, e.process = causes[step.Cause].pid, causes[step.Cause].process
	}
	e.mask |= masksOfSteps[step.Kind]
	return e
}

var masksOfSteps = map[unmerge.Kind]uint64{
	unmerge.Create: unix.FAN_CREATE,
	unmerge.Delete: unix.FAN_DELETE,
	unmerge.Rename: unix.FAN_RENAME,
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
		if e.inferred.uncertain {
			r.guesses[e.fid] = true
		}
	case !e.victim.IsZero():
		r.fileFor(e.victim, e.isDir()).replacedBy = e
	}
}

// applyInferred records a step. The steps are consistent among themselves, so the ledger
// only follows them. The round ends if one leaves something open that the tree's entries
// depend on. What is not known about the rest of the file system does no harm.
func (r *round) applyInferred(e *event) {
	_, member := r.members.byLink[e.link]
	_, overMember := r.members.byLink[e.target]
	switch {
	case e.inferred.tangled:
		r.checkTangle(e.link)
		r.dirs.forgetAt(e.link)
	case (member || overMember) && (e.inferred.uncertain || e.file.isUnknown()):
		// A fileset knows such a file by its FID. The gap finds its heir.
		r.fail(errUnplaced)
	case e.has(unix.FAN_CREATE):
		r.createInferred(e)
	case e.has(unix.FAN_DELETE):
		if r.dirs.isPresumed(e.fid) && r.spotOf(e.link).zone == inside {
			r.fail(errUnplaced)
		}
		r.replaceHolder(e.file, e.from)
		r.unlink(e.from, e, 0)
		e.from.leftBy = e.file
	case e.has(unix.FAN_RENAME):
		r.renameInferred(e)
	}
	e.done = true
}

func (r *round) createInferred(e *event) {
	if !e.created { // Else an event inside this new directory came first.
		e.created = true
		r.reportLink(e.file, e.onto, e)
	}
	r.replaceHolder(e.file, e.onto)
}

func (r *round) renameInferred(e *event) {
	var victim *file
	if !e.victim.IsZero() {
		victim = r.fileFor(e.victim, e.isDir())
	} else if member, is := r.members.byLink[e.target]; is && member != e.fid {
		victim = r.fileFor(member, e.isDir())
	}
	r.replaceHolder(e.file, e.from)
	r.replaceHolder(victim, e.onto)
	r.move(e.from, e.onto, e)
}

// replaceHolder changes the ledger without an entry. A nil file frees the name.
func (r *round) replaceHolder(f *file, s *slot) {
	s.release()
	s.known, s.leftBy = true, nil
	if f != nil {
		r.hold(f, s)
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

// isGuessed reports whether a path leads through a directory whose name is not sure.
func (r *round) isGuessed(at spot) bool {
	return len(r.guesses) > 0 && slices.ContainsFunc(at.Above, func(dir format.FID) bool { return r.guesses[dir] })
}

// trueFID returns what an entry may say of a file: zero if it is not known.
func (f *file) trueFID() format.FID {
	if f.isUnknown() {
		return format.FID{}
	}
	return f.fid
}

func (f *file) isUnknown() bool { return f != nil && f.fid == unmerge.Unknown }
