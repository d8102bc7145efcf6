package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

// The functions here need the log's Gate. An event is nil if no consumer could want it.

func identify(c fuse.Caller) format.Caller { return process.Identify(c.Pid, c.Uid, c.Gid) }

func (fs *FS) wants(t format.Type) bool { return fs.Log.Wants(t.Mask() | format.MaskErr) }

// eventIn starts an event about a name in a directory.
func (fs *FS) eventIn(t format.Type, c fuse.Caller, dir *node, text string) *changelog.Event {
	if !fs.wants(t) {
		return nil
	}
	ev := &changelog.Event{Entry: format.Entry{Type: t, Caller: identify(c)}}
	ev.SetPlace(fs.nodes.placeIn(fs.Tree.Dir, dir, text))
	return ev
}

// eventOn starts an event about a file.
func (fs *FS) eventOn(t format.Type, c fuse.Caller, n *node) *changelog.Event {
	if !fs.wants(t) {
		return nil
	}
	return fs.newEvent(t, identify(c), n, fs.nodes.nameFor(n, c.Pid))
}

func (fs *FS) newEvent(t format.Type, who format.Caller, n *node, nm *name) *changelog.Event {
	ev := &changelog.Event{Entry: format.Entry{Type: t, Caller: who, FID: n.fid, Mode: n.kind}, Aliases: fs.aliases(n)}
	place, gone := fs.nodes.placeOf(fs.Tree.Dir, n, nm)
	if ev.SetPlace(place); gone {
		ev.Flags |= format.FlagUnlinked
	}
	return ev
}

// aliases returns the known names of a file that has several, if that can matter.
func (fs *FS) aliases(n *node) []tree.Place {
	if !n.linked.Load() {
		return nil
	}
	return fs.Log.Aliases(n.fid)
}

func describe(ev *changelog.Event, f *tree.File) {
	if ev != nil {
		f.Describe(&ev.Entry)
	}
}

// intend must succeed before the operation is tried.
func (fs *FS) intend(ev *changelog.Event) (changelog.Intent, error) {
	if ev == nil {
		return 0, nil
	}
	return fs.Log.Intend(ev)
}

// try runs an operation under an intent, which it returns for finish. A failure is
// recorded here.
func (w *worker) try(ev *changelog.Event, creds process.Credentials, act func() error) (changelog.Intent, error) {
	intent, err := w.intend(ev)
	if err != nil {
		return 0, err
	}
	if err := w.as(creds, act); err != nil {
		return 0, w.refuse(ev, intent, err)
	}
	return intent, nil
}

// finish records what has taken effect. If the log cannot take that, it refuses
// all further operations and recovery settles this one, so the caller still gets
// the true result.
func (fs *FS) finish(steps ...changelog.Step) {
	for _, step := range steps {
		if step.Event != nil || step.Settles != 0 {
			_ = fs.Log.Finish(steps...)
			return
		}
	}
}

// refuse records a failure, and returns it.
func (fs *FS) refuse(ev *changelog.Event, intent changelog.Intent, err error) error {
	if ev == nil {
		return err
	}
	ev.Result = format.ErrnoOf(err)
	ev.Flags &^= format.FlagReplaced | format.FlagLastLink
	if step := (changelog.Step{Event: ev, Settles: intent}); intent != 0 {
		fs.finish(step)
	} else {
		_ = fs.Log.Record(llog.NeedOrdinary, step) // Nothing happened, and status tells of a full log.
	}
	return err
}

// refuseOn is refuse for a request that holds no lock.
func (fs *FS) refuseOn(t format.Type, c fuse.Caller, n *node, err error) error {
	if err == nil || !fs.Log.Wants(format.MaskErr) {
		return err
	}
	fs.Log.BeginOperation()
	defer fs.Log.EndOperation()
	return fs.refuse(fs.eventOn(t, c, n), 0, err)
}
