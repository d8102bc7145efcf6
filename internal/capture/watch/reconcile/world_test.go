package reconcile_test

import (
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/capture/watch/watchtest"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

// The model's top directory holds the mount, which holds the watched tree.
const (
	mountPath = "/mnt"
	treePath  = "/mnt/tree"
)

// world is a Reconciler with everything around it in memory.
type world struct {
	t          *testing.T
	model      *watchtest.Model
	queue      *fakeQueue
	files      *fakeFiles
	log        *fakeLog
	filesets   *fakeFilesets
	config     reconcile.Config
	reconciler *reconcile.Reconciler
	// meanwhile is called wherever other processes could get ahead of the Reconciler.
	meanwhile func()
}

func newWorld(t *testing.T, hasRename bool) *world {
	w := &world{t: t, model: watchtest.New(), log: &fakeLog{wanted: format.MaskFile}, meanwhile: func() {}}
	w.model.HasRename = hasRename
	w.do("mkdir ..; mkdir .")
	w.queue = &fakeQueue{t: t, model: w.model, meanwhile: func() { w.meanwhile() }}
	w.files = &fakeFiles{model: w.model, root: w.fid("."), meanwhile: w.queue.meanwhile}
	w.filesets = &fakeFilesets{model: w.model, marked: map[format.FID]string{}}
	w.config = reconcile.Config{
		Layout:        reconcile.Layout{Root: w.fid("."), RootPath: treePath, Top: w.fid(".."), TopPath: mountPath},
		Queue:         w.queue,
		Tree:          w.files,
		FileSystem:    w.files,
		Log:           w.log,
		Filesets:      w.filesets,
		WithoutRename: !hasRename,
	}
	w.reconciler = reconcile.New(w.config)
	return w
}

// modelPath turns a path from the tree into one from the model's top directory.
func modelPath(relative string) string { return path.Join(treePath, relative)[1:] }

func (w *world) link(relative string) tree.Link {
	link, _ := w.model.Resolve(modelPath(relative))
	return link
}

func (w *world) fid(relative string) format.FID { return w.model.Names[w.link(relative)].FID }

// do runs commands of the model, which are split by semicolons and have paths from the tree.
// The command "read" empties the kernel's queue, and "flush" records the events so far.
func (w *world) do(script string) {
	w.t.Helper()
	for command := range strings.SplitSeq(script, ";") {
		words := strings.Fields(command)
		for i := 1; i < len(words); i++ {
			words[i] = modelPath(words[i])
		}
		switch {
		case len(words) == 0:
			continue
		case words[0] == "read":
			w.queue.read()
		case words[0] == "flush":
			w.flush()
		case !w.model.Run(strings.Join(words, " ")):
			w.t.Fatalf("cannot %s", command)
		}
	}
}

// begin starts the watch. What was done before has no entries.
func (w *world) begin() {
	w.reconciler.Begin()
	w.check(w.reconciler.UpdateMembers())
}

func (w *world) flush() { w.check(w.reconciler.Flush()) }

// restart replaces the Reconciler by one that has only its memory.
func (w *world) restart() {
	memory := w.reconciler.Memory()
	for i, e := range memory.Ahead {
		memory.Ahead[i] = &reconcile.Event{
			Mask: e.Mask, FID: e.FID, Link: e.Link, Target: e.Target, Window: e.Window, PID: e.PID, Notes: e.Notes,
		}
	}
	w.reconciler = reconcile.New(w.config)
	w.reconciler.Restore(memory)
	w.check(w.reconciler.UpdateMembers())
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// fakeQueue is a reconcile.Queue that gives the model's events.
type fakeQueue struct {
	t         *testing.T
	model     *watchtest.Model
	meanwhile func()

	events  []*reconcile.Event
	process *fakeProcess // the cause of those
	lost    error
	held    int    // the batches that have not been released
	onWait  func() // if set, it is called at the next Wait
}

// fakeProcess stands for all the processes of one batch.
type fakeProcess struct {
	queue    *fakeQueue
	released bool
}

func (p *fakeProcess) Caller() format.Caller {
	if p.released {
		p.queue.t.Error("a process was asked about after its release")
	}
	return format.Caller{Comm: "model"}
}

func (p *fakeProcess) Release() {
	p.released = true
	p.queue.held--
}

func (q *fakeQueue) read() {
	if q.process == nil {
		q.process = &fakeProcess{queue: q}
	}
	for _, e := range q.model.Queue.Drain() {
		event := &reconcile.Event{
			Mask: e.Mask, FID: e.FID, Link: e.Link, Target: e.Target, Window: e.Window, PID: e.Thread, Process: q.process,
		}
		if q.lost == nil && (!q.model.HasRename || !event.IsUseOfDir()) {
			q.events = append(q.events, event)
		}
	}
}

func (q *fakeQueue) Take() reconcile.Batch {
	q.meanwhile()
	q.read()
	b := reconcile.Batch{Events: q.events, Through: format.Now(), Lost: q.lost, Processes: q.process}
	q.events = nil
	q.process = nil
	q.lost = nil
	q.held++
	q.meanwhile()
	return b
}

func (q *fakeQueue) Peek() ([]*reconcile.Event, error) {
	q.meanwhile()
	q.read()
	return q.events, q.lost
}

func (q *fakeQueue) Wait(time.Duration) {
	if onWait := q.onWait; onWait != nil {
		q.onWait = nil
		onWait()
	}
}

// fakeFiles is a reconcile.Tree and a reconcile.FileSystem.
type fakeFiles struct {
	model     *watchtest.Model
	root      format.FID
	meanwhile func()
	broken    error // if set, Stat gives it
}

// paths returns every file of the model by its absolute path.
func (f *fakeFiles) paths() map[string]*watchtest.Inode {
	paths := map[string]*watchtest.Inode{}
	for link, inode := range f.model.Names {
		paths[f.placeOf(link).Path] = inode
	}
	return paths
}

func (f *fakeFiles) placeOf(link tree.Link) tree.Place {
	place := tree.Place{Path: "/"}
	if above, exists := f.nameOf(link.Parent); exists {
		place = f.placeOf(above)
	}
	return place.Below(link.Parent, link.Name)
}

func (f *fakeFiles) nameOf(dir format.FID) (tree.Link, bool) {
	for link, inode := range f.model.Names {
		if inode.FID == dir {
			return link, true
		}
	}
	return tree.Link{}, false
}

func (f *fakeFiles) Stat(fid format.FID) (tree.File, error) {
	f.meanwhile()
	inode := f.model.Inodes[fid]
	if inode.Links == 0 {
		return tree.File{}, syscall.ESTALE
	}
	file := tree.File{FID: fid, Stat_t: unix.Stat_t{Mode: unix.S_IFREG}}
	for range inode.Links { // The field's type depends on the architecture.
		file.Nlink++
	}
	if inode.Dir {
		file.Mode = unix.S_IFDIR
	} else if inode.Symlink {
		file.Mode = unix.S_IFLNK
	}
	return file, f.broken
}

func (f *fakeFiles) Readlink(format.FID) (string, error) { return "text", nil }

func (f *fakeFiles) Locate(fid format.FID, _ tree.Effort) (tree.File, []tree.Place, error) {
	var places []tree.Place
	for link, inode := range f.model.Names {
		if inode.FID == fid && slices.Contains(f.placeOf(link).Above, f.root) {
			places = append(places, f.placeOf(link))
		}
	}
	if places == nil {
		return tree.File{}, nil, syscall.ENOENT
	}
	slices.SortFunc(places, func(a, b tree.Place) int { return strings.Compare(a.Path, b.Path) })
	return tree.File{FID: fid}, places, nil
}

func (f *fakeFiles) Holds(link tree.Link, fid format.FID) bool {
	found, err := f.FIDAt(link)
	return err == nil && found == fid
}

func (f *fakeFiles) Reserved(dir format.FID, name string) bool {
	return dir == f.root && name == format.StateDirName
}

func (f *fakeFiles) Hint(format.FID, tree.Link) {}

func (f *fakeFiles) FIDAt(link tree.Link) (format.FID, error) {
	f.meanwhile()
	if inode := f.model.Names[link]; inode != nil {
		return inode.FID, nil
	}
	return format.FID{}, syscall.ENOENT
}

// LookUp lets nothing happen meanwhile. Directories come in no fixed order, which no seed would repeat.
func (f *fakeFiles) LookUp(dir format.FID, names []string, seen map[tree.Link]unmerge.Lookup) (bool, error) {
	if f.model.Inodes[dir].Links == 0 {
		return false, syscall.ESTALE
	}
	for _, name := range names {
		link := tree.Link{Parent: dir, Name: name}
		if inode := f.model.Names[link]; inode != nil {
			seen[link] = unmerge.Lookup{Exists: true, Dir: inode.Dir, Linked: inode.Links > 1, FID: inode.FID}
		}
	}
	return false, nil
}

func (f *fakeFiles) LinkOfDir(dir format.FID) (tree.Link, error) {
	f.meanwhile()
	if _, err := f.ParentOf(dir); err != nil {
		return tree.Link{}, syscall.ENOENT
	}
	link, _ := f.nameOf(dir)
	return link, nil
}

func (f *fakeFiles) ParentOf(dir format.FID) (format.FID, error) {
	if f.model.Inodes[dir].Links == 0 {
		return format.FID{}, syscall.ESTALE
	}
	link, _ := f.nameOf(dir)
	if !strings.HasPrefix(f.placeOf(link).Path, mountPath+"/") {
		return format.FID{}, reconcile.ErrUnreachable
	}
	return link.Parent, nil
}

// AwaitChanges has nothing to wait for, as each of the model's operations is atomic.
func (f *fakeFiles) AwaitChanges(format.FID) error { return nil }

// fakeLog is a reconcile.Log that keeps its entries. A gap is an admin entry.
type fakeLog struct {
	wanted  format.Mask
	full    bool
	entries []format.Entry
	behind  format.Time
}

func (l *fakeLog) Wants(mask format.Mask) bool { return l.wanted&mask != 0 }

func (l *fakeLog) Selective() bool { return false }

func (l *fakeLog) Record(steps []changelog.Step) error {
	if l.full {
		return syscall.ENOSPC
	}
	for _, step := range steps {
		l.entries = append(l.entries, step.Event.Entry)
	}
	return nil
}

func (l *fakeLog) RecordCrossing(rename *changelog.Event, inwards bool) error {
	if inwards {
		rename.Flags |= format.FlagMovedIn
	} else {
		rename.Flags |= format.FlagMovedOut
	}
	return l.Record([]changelog.Step{{Event: rename}})
}

// RecordGap works even if the log is full, as a real one has a reserve for that.
func (l *fakeLog) RecordGap(since format.Time, cause error) error {
	gap := format.Entry{Type: format.TypeAdmin, Event: format.EventGap, Since: since, Reason: cause.Error()}
	l.entries = append(l.entries, gap)
	return nil
}

func (l *fakeLog) HasRoom() bool { return !l.full }

func (l *fakeLog) SetBehind(since format.Time) { l.behind = since }

// fakeFilesets is a reconcile.Filesets.
type fakeFilesets struct {
	model  *watchtest.Model
	marked map[format.FID]string
}

func (s *fakeFilesets) Marked() map[format.FID]string { return maps.Clone(s.marked) }

func (s *fakeFilesets) Find(fid format.FID, path string) (format.FID, tree.Link, error) {
	link, _ := s.model.Resolve(modelPath(path))
	return fid, link, nil
}

func (s *fakeFilesets) PrepareTakeover(replaced, heir format.FID) (reconcile.Takeover, error) {
	path, isMarked := s.marked[replaced]
	if !isMarked {
		return nil, nil
	}
	s.marked[heir] = path
	return fakeTakeover{filesets: s, replaced: replaced}, nil
}

type fakeTakeover struct {
	filesets *fakeFilesets
	replaced format.FID
}

func (t fakeTakeover) Finish(renamed, lastLink bool) error {
	if renamed && lastLink {
		delete(t.filesets.marked, t.replaced)
	}
	return nil
}
