package changelog

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
	"github.com/llfeed/llfeed/internal/tree"
)

var (
	firstBoot  = Circumstances{Boot: "first", Mounts: "1"}
	afterKill  = Circumstances{Boot: "first", Mounts: "1", Covered: true}
	secondBoot = Circumstances{Boot: "second", Mounts: "1"}
)

// The first consumer keeps up. The second acknowledges nothing, so its records stay
// between the holes that the first one's leave.
var worldMasks = []format.Mask{
	format.MaskCreate | format.MaskDelete | format.MaskRename | format.MaskLink,
	format.MaskLink,
}

// world is a real tree with a log in memory, and all that must be true of the two.
// Nothing runs in the background, so each run makes the same calls.
type world struct {
	t      *testing.T
	tree   *tree.Tree
	sync   bool
	fs     *memfs.FS
	log    *Log
	random *rand.Rand
	names  []string
	made   int

	done      []format.Entry // the operations that took effect
	committed int            // how many of them a Commit has covered
	readers   []worldReader
}

type worldReader struct {
	seen          []format.Entry
	acking, acked format.Seq // an acknowledgement may take effect before it returns
}

type quietCapture struct{}

func (quietCapture) Flush() error { return nil }

// newWorld returns a started world in a new directory below scratch.
func newWorld(t *testing.T, scratch string, sync bool) *world {
	dir, err := os.MkdirTemp(scratch, "")
	mounttest.Check(t, err)
	top, err := os.Open(dir)
	mounttest.Check(t, err)
	defer top.Close()
	w := &world{
		t: t, sync: sync, fs: memfs.New(), random: rand.New(rand.NewPCG(4, 0)),
		readers: make([]worldReader, len(worldMasks)),
	}
	w.tree, err = tree.New(int(top.Fd()), dir)
	mounttest.Check(t, err)
	t.Cleanup(func() { w.tree.Close() })
	w.log, err = w.open(w.fs, firstBoot, nil)
	mounttest.Check(t, err)
	for _, c := range worldConsumers() {
		mounttest.Check(t, w.log.Redefine(func() error { return w.log.Add(c) }))
	}
	return w
}

func worldConsumers() (consumers []*Consumer) {
	for i, mask := range worldMasks {
		consumers = append(consumers, &Consumer{
			ID: ConsumerID(i + 1), Name: fmt.Sprint("feed", i), Set: &fileset.Set{}, Policy: format.Policy{Mask: mask},
		})
	}
	return consumers
}

func (w *world) open(fs *memfs.FS, now Circumstances, consumers []*Consumer) (*Log, error) {
	l, err := Open(Config{FS: fs, Tree: w.tree, Sync: w.sync, MaxLog: 2 << 20, Notify: func(string) {}})
	if err != nil {
		return nil, err
	}
	l.capture = quietCapture{}
	return l, l.Recover(consumers, now)
}

// restart recovers on fs, and finishes the rescan if there is one.
func (w *world) restart(fs *memfs.FS, now Circumstances) (*Log, error) {
	l, err := w.open(fs, now, worldConsumers())
	if err == nil {
		err = l.rescanner.rescan(quietCapture{})
	}
	if err == nil {
		err = l.Commit()
	}
	return l, err
}

// work passes through all that a server does, and stops at the first error.
func (w *world) work() error {
	roll := func() error { return w.log.catalog.Roll(llog.NeedOrdinary) }
	reclaim := func() error { return w.log.Reclaim() }
	for _, step := range []func() error{
		w.create, w.create, w.link, w.commit, w.consume,
		w.rename, w.refused, w.unlink, w.slowCreate, w.consume,
		w.create, w.rename, w.create, w.create, w.unlink, w.commit, w.consume, roll,
		w.create, w.link, reclaim, w.unlink, w.commit, w.consume,
		w.stopAndStart, w.rename, w.commit, w.consume, roll, reclaim, w.create, w.unlink,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (w *world) event(typ format.Type, name string) *Event {
	// The text makes a few records enough to punch out.
	ev := &Event{Entry: format.Entry{Type: typ, Caller: format.UnknownCaller(), Reason: strings.Repeat("x", 1000)}}
	ev.SetPlace(w.place(name))
	return ev
}

func (w *world) place(name string) tree.Place {
	return tree.Place{Path: w.tree.Abs(name), Above: []format.FID{w.tree.Root}}
}

func (w *world) describe(ev *Event, name string) {
	f, err := w.tree.StatAt(w.tree.FD(), name)
	mounttest.Check(w.t, err)
	f.Describe(&ev.Entry)
}

func (w *world) newName() string {
	w.made++
	return fmt.Sprint("f", w.made)
}

func (w *world) someName() string { return w.names[w.random.IntN(len(w.names))] }

// operate does what a mount does. meanwhile runs between the intent and the operation.
func (w *world) operate(ev *Event, meanwhile, act func() error) error {
	intent, err := w.log.Intend(ev)
	if err == nil && meanwhile != nil {
		err = meanwhile()
	}
	if err != nil {
		return err
	}
	mounttest.Check(w.t, act())
	gone := func(name string) bool { return ev.OldPath == w.tree.Abs(name) || ev.Path == w.tree.Abs(name) }
	w.names = slices.DeleteFunc(w.names, gone)
	if ev.Type != format.TypeUnlink {
		w.names = append(w.names, tree.Base(ev.Path))
		w.describe(ev, tree.Base(ev.Path))
	}
	w.done = append(w.done, ev.Entry)
	return w.log.Finish(Step{Event: ev, Settles: intent})
}

func (w *world) createAfter(meanwhile func() error) error {
	name := w.newName()
	return w.operate(w.event(format.TypeCreate, name), meanwhile, func() error {
		return unix.Mknodat(w.tree.FD(), name, unix.S_IFREG|0o644, 0)
	})
}

func (w *world) create() error { return w.createAfter(nil) }

// slowCreate has its intent, but not its outcome, covered by a checkpoint.
func (w *world) slowCreate() error {
	return w.createAfter(w.log.Checkpoint)
}

func (w *world) link() error {
	old := w.someName()
	name := w.newName()
	ev := w.event(format.TypeLink, name)
	w.describe(ev, old)
	return w.operate(ev, nil, func() error { return unix.Linkat(w.tree.FD(), old, w.tree.FD(), name, 0) })
}

func (w *world) rename() error {
	old := w.someName()
	name := w.newName()
	ev := w.event(format.TypeRename, name)
	ev.SetOldPlace(w.place(old))
	w.describe(ev, old)
	return w.operate(ev, nil, func() error { return unix.Renameat(w.tree.FD(), old, w.tree.FD(), name) })
}

func (w *world) unlink() error {
	name := w.someName()
	ev := w.event(format.TypeUnlink, name)
	w.describe(ev, name)
	return w.operate(ev, nil, func() error { return unix.Unlinkat(w.tree.FD(), name, 0) })
}

// refused is an operation that the file system turns down.
func (w *world) refused() error {
	ev := w.event(format.TypeCreate, w.newName())
	intent, err := w.log.Intend(ev)
	ev.Result = syscall.EACCES
	if err != nil {
		return err
	}
	return w.log.Finish(Step{Event: ev, Settles: intent})
}

func (w *world) commit() error {
	err := w.log.Commit()
	if err == nil {
		w.committed = len(w.done)
	}
	return err
}

// consume reads both feeds, and acknowledges all but the last entry of the first.
func (w *world) consume() error {
	for i, c := range w.log.consumers.all {
		r := &w.readers[i]
		entries, err := pendingEntries(w.log, c)
		if err != nil {
			return err
		}
		r.seen = append(r.seen[:r.acked], entries...)
	}
	r := &w.readers[0]
	r.acking = format.Seq(len(r.seen) - 1)
	err := w.log.Ack(w.log.consumers.all[0], r.acking, 0)
	if err == nil {
		r.acked = r.acking
	}
	return err
}

func (w *world) stopAndStart() (err error) {
	if err = w.log.Close(format.Now()); err == nil {
		w.committed = len(w.done)
		w.log, err = w.restart(w.fs, firstBoot)
	}
	return err
}

var readBuffer = make([]byte, format.MaxEntrySize)

func pendingEntries(l *Log, c *Consumer) (entries []format.Entry, err error) {
	for r := l.NewReader(c); ; {
		n, err := r.Read(readBuffer)
		if errors.Is(err, syscall.EAGAIN) {
			return entries, nil
		}
		for rest := readBuffer[:n]; err == nil && len(rest) > 0; {
			var raw format.Raw
			var e format.Entry
			if raw, rest, err = format.Split(rest); err == nil {
				err = raw.Decode(&e)
			}
			entries = append(entries, e)
		}
		if err != nil {
			return nil, err
		}
	}
}
