package undo

import (
	"context"
	"fmt"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

// runner carries a plan out, in steps that are each recorded for feeds and for undo.
// Names are given back from the top down, so a directory is never moved below itself.
type runner struct {
	*plan
	actor  // of the step that is running
	flags  format.Flags
	stage  segmentID
	mount  Mount
	wanted map[format.FID]int      // how many names each file has yet to get
	aside  map[tree.Link]tree.Link // where the file of a name was put
	gone   map[tree.Link]bool      // names of clear that are dealt with

	dir      format.FID // the last directory that was looked for
	dirPlace tree.Place
}

func newRunner(p *plan, who Origin, mount Mount) *runner {
	r := &runner{
		plan: p, actor: actor{Origin: who, runner: true}, flags: format.FlagRollback, mount: mount,
		wanted: map[format.FID]int{}, aside: map[tree.Link]tree.Link{}, gone: map[tree.Link]bool{},
	}
	for _, s := range p.fill {
		r.wanted[s.fid]++
	}
	return r
}

func (r *runner) run(progress func(done, total int)) error {
	done, total := 0, len(r.fill)+len(r.clear)+len(r.repairs)
	step := func(path string, by Origin, do func() error) error {
		if r.flags&format.FlagRollback == 0 {
			r.Origin = by
		}
		r.undo.cfg.Log.PauseOperations()
		err := do()
		r.undo.cfg.Log.ResumeOperations()
		done++
		if progress(done, total); err != nil {
			return fmt.Errorf("%s: %w", format.Quote(path), err)
		}
		return nil
	}
	for _, s := range r.fill {
		if err := step(s.path, r.names[s.link].by, func() error { return r.give(s) }); err != nil {
			return err
		}
	}
	for _, s := range r.clear {
		if err := step(s.path, r.names[s.link].by, func() error { return r.take(s.link) }); err != nil {
			return err
		}
	}
	// Last, as each change of a name has moved its directory's mtime.
	mend := r.repair
	if r.flags&format.FlagRollback == 0 {
		mend = r.adopt
	}
	for _, repair := range r.repairs {
		if err := step(repair.path, repair.by, func() error { return mend(repair) }); err != nil {
			return err
		}
	}
	return nil
}

// whereIs follows a file that was put aside.
func (r *runner) whereIs(link tree.Link) tree.Link {
	if aside, ok := r.aside[link]; ok {
		return aside
	}
	return link
}

// give gives a file a name back.
func (r *runner) give(s slot) error {
	r.wanted[s.fid]--
	replaces := false
	if in := r.occupant(s.link); in != nil && !r.gone[s.link] {
		if replaces = r.wanted[in.FID] == 0 && !in.IsDir() && s.mode&unix.S_IFMT != unix.S_IFDIR; replaces {
			r.gone[s.link] = true
		} else {
			r.aside[s.link] = asideOf(s.link, r.to)
			if err := r.rename(s.link, r.aside[s.link]); err != nil {
				return err
			}
		}
	}
	if i := slices.IndexFunc(r.spare[s.fid], func(link tree.Link) bool { return !r.gone[link] }); i >= 0 {
		from := r.spare[s.fid][i]
		r.gone[from] = true
		return r.rename(r.whereIs(from), s.link)
	}
	if !replaces {
		return r.bringBack(s.fid, s.link)
	}
	// As after an editor's save, the name's place in filesets passes on.
	takeover, err := r.undo.cfg.Filesets.PrepareTakeover(r.now(s.link), s.fid)
	if err != nil {
		return err
	}
	if err = r.remove(s.link); err == nil {
		err = takeover.Finish(true, r.occupant(s.link).Nlink == 1)
	}
	if err != nil {
		return err
	}
	return r.bringBack(s.fid, s.link)
}

// take removes a name, unless its file has moved on.
func (r *runner) take(link tree.Link) error {
	if r.gone[link] {
		return nil
	}
	return r.remove(r.whereIs(link))
}

// at calls use with a name as it stands.
func (r *runner) at(link tree.Link, use func(Name) error) (err error) {
	if r.dir != link.Parent || !r.stillThere() {
		if r.dirPlace, err = r.tree.PlaceOfDir(link.Parent); err != nil {
			r.dir = format.FID{}
			return err
		}
		r.dir = link.Parent
	}
	name := Name{Place: r.dirPlace.Below(link.Parent, link.Name)}
	return r.tree.With(link.Parent, func(fd int) error {
		f, err := r.tree.StatAt(fd, link.Name)
		if name.DirFD = fd; err == nil {
			name.Before = &f
		} else if !tree.IsGone(err) {
			return err
		}
		return use(name)
	})
}

// stillThere reports whether the last directory found cannot have been moved by a user.
func (r *runner) stillThere() bool {
	return r.batch || r.undo.covering(format.FID{}, r.dirPlace) != nil || len(r.dirPlace.Above) == 0
}

func (r *runner) event(t format.Type, f *tree.File, place tree.Place) *changelog.Event {
	ev := &changelog.Event{Entry: format.Entry{Type: t, Flags: r.flags, Caller: r.Caller, Cookie: r.Cookie}}
	f.Describe(&ev.Entry)
	ev.SetPlace(place)
	if f.Nlink > 1 && !f.IsDir() {
		ev.Aliases = r.undo.cfg.Log.Aliases(f.FID)
	}
	return ev
}

// perform runs one operation between its intent and its entry. op may be nil.
func (r *runner) perform(op *Op, ev *changelog.Event, act func() error) error {
	log := r.undo.cfg.Log
	if op != nil {
		ev.Cookie = op.Cookie()
	}
	intent, err := log.Intend(ev)
	if err == nil {
		err = act()
	}
	if op.Done(err == nil); err != nil {
		_ = log.Finish(changelog.Step{Settles: intent}) // The first error says more.
		return err
	}
	if ev.Type != format.TypeUnlink && intent != 0 {
		if f, err := r.tree.StatLink(tree.Link{Parent: ev.Parent, Name: tree.Base(ev.Path)}); err == nil && f.FID == ev.FID {
			f.Describe(&ev.Entry)
		} else if f, err := r.tree.Stat(ev.FID); err == nil {
			f.Describe(&ev.Entry)
		}
	}
	return log.Finish(changelog.Step{Event: ev, Settles: intent})
}

// removing stands for a file that a name loses, with no other in return.
func removing(n Name) Name {
	n.Loses = n.Before != nil
	return n
}

func (r *runner) remove(link tree.Link) error {
	return r.at(link, func(n Name) error {
		f := n.Before
		if f == nil {
			return nil
		}
		op, err := r.undo.beforeNames(&r.actor, []Name{removing(n)})
		if err != nil {
			return err
		}
		ev := r.event(format.TypeUnlink, f, n.Place)
		if ev.Stat.Nlink--; f.IsDir() || f.Nlink == 1 {
			ev.Flags, ev.Stat.Nlink = ev.Flags|format.FlagLastLink, 0
		}
		err = r.perform(op, ev, func() error {
			switch {
			case op.ParksDir():
				return op.ParkDir()
			case f.IsDir():
				return unix.Unlinkat(n.DirFD, link.Name, unix.AT_REMOVEDIR)
			}
			return unix.Unlinkat(n.DirFD, link.Name, 0)
		})
		if err == nil {
			r.mount.Moved(f, link, tree.Link{})
		}
		return err
	})
}

func (r *runner) rename(from, to tree.Link) error {
	return r.at(from, func(source Name) error {
		return r.at(to, func(target Name) error {
			f, victim := source.Before, target.Before
			if f == nil {
				return syscall.ENOENT
			}
			target.After = f
			ev := r.event(format.TypeRename, f, target.Place)
			ev.SetOldPlace(source.Place)
			takeover, err := r.undo.cfg.Filesets.PrepareTakeover(fidOf(victim), f.FID)
			if err != nil {
				return err
			}
			if victim != nil {
				if ev.Other, ev.Flags = victim.FID, ev.Flags|format.FlagReplaced; victim.Nlink == 1 {
					ev.Flags |= format.FlagLastLink
				}
			}
			op, err := r.undo.beforeNames(&r.actor, []Name{source, removing(target)})
			if err == nil {
				err = r.perform(op, ev, func() error { return unix.Renameat(source.DirFD, from.Name, target.DirFD, to.Name) })
			}
			if err != nil {
				_ = takeover.Finish(false, false) // The first error says more.
				return err
			}
			if r.dir = (format.FID{}); victim != nil {
				r.mount.Moved(victim, to, tree.Link{})
			}
			r.mount.Moved(f, from, to)
			return takeover.Finish(true, ev.Flags&format.FlagLastLink != 0)
		})
	})
}

// source returns where a file is that has no name in the tree; the segment is 0 if it has one.
func (r *runner) source(fid format.FID) (segmentID, string) {
	if name := r.staged[fid]; name != "" && len(r.homes[fid]) == r.wanted[fid]+1 {
		return r.stage, r.stage.name() + "/" + name
	}
	segment := r.undo.parkedIn(fid)
	return segment, parkedPath(segment, fid)
}

// bringBack gives a name to a parked or staged file, or to one that has another.
func (r *runner) bringBack(fid format.FID, link tree.Link) error {
	u := r.undo
	segment, source := r.source(fid)
	return r.tree.With(fid, func(fd int) error {
		f, err := r.tree.StatAt(fd, "")
		if err != nil {
			return err
		}
		return r.at(link, func(n Name) error {
			n.After = &f
			ev := r.event(format.TypeCreate, &f, n.Place)
			act := func() error {
				return unix.Renameat2(u.dirFD(), source, n.DirFD, link.Name, unix.RENAME_NOREPLACE)
			}
			if segment == 0 {
				if _, places, err := r.tree.Locate(context.Background(), fid, tree.OneName); err == nil {
					ev.Target, ev.Aliases = places[0].Path, places
				}
				ev.Type = format.TypeLink
				act = func() error { return unix.Linkat(fd, "", n.DirFD, link.Name, unix.AT_EMPTY_PATH) }
			} else if f.Mode&unix.S_IFMT == unix.S_IFLNK {
				ev.Type = format.TypeLink
				ev.Target, _ = tree.Readlink(fd) // Then the entry has none.
			}
			op, err := u.beforeNames(&r.actor, []Name{n})
			if err == nil {
				err = r.perform(op, ev, act)
			}
			if err == nil {
				u.charge(segment, -f.Blocks*512)
				r.mount.Moved(&f, tree.Link{}, link)
			}
			return err
		})
	})
}
