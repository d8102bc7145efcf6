package mount

// A write's entry is held back, so that one entry covers many writes and has the
// attributes after them. Meanwhile the writer's intent stands for it: should the
// server or the machine die, recovery makes the entry from that.

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// writeDelay is how long an entry is held back, and the least time between two.
const writeDelay = time.Second

// dirtyFiles are the open files with changes that have no entry yet.
type dirtyFiles struct {
	mu    sync.Mutex
	files map[*file]struct{}
	timed bool // reportWrites is awake
	wake  chan struct{}
}

func (d *dirtyFiles) init() { d.files, d.wake = map[*file]struct{}{}, make(chan struct{}, 1) }

// circumstances changes whenever the consumers of an open file may have. It is never 0.
func (fs *FS) circumstances() uint64 { return 1 + fs.Log.Generation() + fs.moves.Load() }

// moved makes a node's writers renew their intents before they write again.
func (n *node) moved() {
	for _, f := range n.writers {
		f.intentFor = 0
	}
}

// writerStep returns the step that gives a file a new intent. like, if not nil, is
// another event of that file.
func (fs *FS) writerStep(f *file, like *changelog.Event, st *tree.File) changelog.Step {
	step := changelog.Step{Settles: f.intent}
	if like == nil {
		like = fs.fileEvent(format.TypeClose, f, st)
	}
	if f.intentFor = fs.circumstances(); like != nil {
		ev := *like
		ev.Type = format.TypeClose
		step.Event, step.Opens = &ev, &f.intent
	}
	return step
}

// modify runs a change to an open file's contents, which returns whether it made one.
func (fs *FS) modify(f *file, e edit, change func() bool) error {
	n := f.node
	if n.mu.Lock(); f.intentFor == fs.circumstances() && !fs.Undo.Active() && !fs.Peers.Guarding() { // Then its place does not matter.
		defer n.mu.Unlock()
	} else {
		n.mu.Unlock()
		defer fs.unlock(fs.lock(n))
		if err := fs.mayWrite(f); err != nil {
			return err
		}
		if err := fs.renewIntent(f, e); err != nil {
			return err
		}
		op, err := fs.beforeChange(f.opener, n, f.name, f.fd, e)
		if err != nil {
			return err
		}
		defer op.Done(true)
	}
	if err := fs.Log.Err(); err != nil && f.intent != 0 {
		return err
	}
	if change() {
		fs.markDirty(f, e.truncates)
		f.anonymous = f.anonymous || (e.mapped && slices.ContainsFunc(n.writers, func(other *file) bool {
			return other.flags&unix.O_ACCMODE == unix.O_RDWR && other.opener != f.opener
		}))
	}
	return nil
}

func (fs *FS) renewIntent(f *file, e edit) error {
	if f.intentFor == fs.circumstances() {
		return nil
	}
	need, step := llog.NeedOrdinary, fs.writerStep(f, nil, nil)
	if e.frees {
		need = llog.NeedFreeing
	}
	err := fs.record(need, step)
	if err != nil {
		f.intentFor = 0
	} else if step.Opens == nil {
		f.intent = 0
	}
	return err
}

// The next functions need the file's node locked.

func (fs *FS) markDirty(f *file, truncated bool) {
	f.node.changed, f.truncated = true, f.truncated || truncated
	if !f.dirtySince.IsZero() {
		return
	}
	f.dirtySince = time.Now()
	d := &fs.dirty
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.files[f] = struct{}{}; !d.timed {
		d.timed = true
		d.wake <- struct{}{}
	}
}

func (fs *FS) markClean(f *file) {
	if f.dirtySince.IsZero() {
		return
	}
	f.dirtySince, f.truncated, f.anonymous = time.Time{}, false, false
	fs.dirty.mu.Lock()
	defer fs.dirty.mu.Unlock()
	delete(fs.dirty.files, f)
}

// writeEvent turns another event of a file into its write.
func writeEvent(f *file, ev changelog.Event) *changelog.Event {
	if ev.Type = format.TypeWrite; f.truncated {
		ev.Changed = format.ChangedSize
	}
	if f.anonymous {
		ev.Caller = format.UnknownCaller()
	}
	return &ev
}

// report makes the entry for a file's changes, if it has any. It needs the Gate.
func (fs *FS) report(f *file) error {
	if f.dirtySince.IsZero() {
		return nil
	}
	if ev := fs.fileEvent(format.TypeWrite, f, nil); ev != nil {
		if err := fs.Log.Record(llog.NeedFreeing, changelog.Step{Event: writeEvent(f, *ev)}); err != nil {
			return err
		}
	}
	fs.markClean(f)
	return nil
}

// reportEarlier puts a node's writes before the event that follows, unless that
// would take more than an entry a second.
func (fs *FS) reportEarlier(n *node) {
	for _, f := range n.writers {
		if !f.dirtySince.IsZero() && time.Since(f.reported) >= writeDelay {
			f.reported = time.Now()
			_ = fs.report(f) // It stays dirty, and is reported later.
		}
	}
}

// reportDirty reports every file that has been dirty for this long. It needs the
// Gate, and no node locked.
func (fs *FS) reportDirty(age time.Duration) (err error) {
	fs.dirty.mu.Lock()
	files := slices.Collect(maps.Keys(fs.dirty.files))
	fs.dirty.mu.Unlock()
	for _, f := range files {
		f.node.mu.Lock()
		if time.Since(f.dirtySince) >= age {
			if err = cmp.Or(err, fs.report(f)); age > 0 {
				f.reported = time.Now()
			}
		}
		f.node.mu.Unlock()
	}
	return err
}

func (fs *FS) reportWrites() {
	d := &fs.dirty
	var tick <-chan time.Time
	for {
		select {
		case <-fs.running.Done():
			return
		case <-d.wake:
		case <-tick:
			fs.Log.BeginOperation()
			_ = fs.reportDirty(writeDelay) // They are tried again, and status tells of a full log.
			fs.Log.EndOperation()
		}
		d.mu.Lock()
		if d.timed, tick = len(d.files) > 0 || tick == nil, nil; d.timed {
			tick = time.After(writeDelay / 4)
		}
		d.mu.Unlock()
	}
}
