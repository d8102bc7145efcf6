package undo

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// pause is the quiet time that ends an epoch, so that a rollback to a time finds a
// boundary near it. A file that keeps changing also gets an image this often.
const pause = format.Time(100 * time.Millisecond)

// Op is an operation whose images are recorded. A nil Op, for one that needs none,
// does nothing. The log's Gate must be held from before it begins until Done.
type Op struct {
	undo    *Undo
	segment *segment // nil if no old data is kept
	record  record
	victim  *Name // whose file is to be parked
	parked  bool
}

// actor is who performs an operation.
type actor struct {
	Origin
	runner bool // no fence holds it off
	// reversible says that it is part of a batch that may have to be taken back.
	reversible bool
}

// keepers adds to the filesets that want an operation's old data whatever else does. It
// also reports whether the operation needs a record at all.
func (u *Undo) keepers(sets []fileset.ID, by *actor) ([]fileset.ID, bool) {
	if by.reversible || u.viewed.Load() {
		sets = append(sets, transit)
	}
	return sets, sets != nil || by.Via != 0 || u.Journaling()
}

// begin returns an Op with no images yet.
func (u *Undo) begin(sets []fileset.ID, by Origin) (*Op, error) {
	u.seen.Do(u.closeWindow)
	u.using.RLock()
	now := format.Now()
	active := format.Time(u.active.Swap(int64(now)))
	if now-active > pause {
		u.closeEpoch()
	}
	op := &Op{undo: u, record: record{recordHead: recordHead{Time: now, Active: active}, sets: sets, by: by}}
	if by.Cookie == 0 && by.Via == 0 && u.Journaling() {
		op.record.by.Cookie = format.Cookie(u.journal.cookie.Add(1))
	}
	if sets == nil {
		return op, nil
	}
	var err error
	u.mu.Lock()
	op.segment, err = u.segmentFor(now)
	u.mu.Unlock()
	if err != nil {
		return nil, op.fail(err)
	}
	op.record.Segment = op.segment.ID
	return op, nil
}

// errTooLarge is for what would not fit a fileset's limit even on its own.
var errTooLarge = errors.New("one change was larger than its --max-size")

// fail ends an Op whose images cannot be kept. If there is no older undo to make room
// with, the operation counts for more than its undo, and may go ahead.
func (op *Op) fail(err error) error {
	u := op.undo
	defer u.using.RUnlock()
	u.mu.Lock()
	defer u.mu.Unlock()
	why := "the disk was full"
	switch full := llog.IsFull(err); {
	case errors.Is(err, errTooLarge):
		why = err.Error()
	case !full || u.Rolling != nil || op.record.by.Via != 0 || u.holdsAnything():
		return fmt.Errorf("%w: %w", errSaving, err)
	}
	u.openGap(op.record.Time - tree.ClockSlack)
	for _, v := range u.views {
		v.lost = true
	}
	return u.forfeit(op.record.sets, why)
}

// commit appends the record.
func (op *Op) commit() error {
	u, r := op.undo, &op.record
	if u.cfg.Sync && r.Bytes > 0 && op.segment != nil {
		if err := op.segment.data.Sync(); err != nil {
			return err
		}
	}
	if r.Bytes > 0 && op.victim == nil { // Saving may have taken long, and ctimes are judged by this.
		r.Time = format.Now()
		u.active.Store(int64(r.Time))
	}
	encoded := r.encode()
	var err error
	if r.epoch, err = u.cfg.Log.AppendImage(encoded, llog.NeedOrdinary); err != nil {
		return err
	}
	if u.Journaling() && r.changes() {
		if u.journal.note(); u.journal.changes.Load()%lapseCheck == 0 {
			u.stir()
		}
	}
	if op.segment == nil {
		return nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	counted := *r
	if op.victim != nil { // Its removal may yet be refused.
		counted.Bytes = 0
	}
	if op.segment.account(&counted, len(encoded)); counted.Bytes > 0 {
		u.stir()
	}
	return nil
}

// Done ends the operation. If that failed, a file that was parked for it is put back.
func (op *Op) Done(succeeded bool) {
	if op == nil {
		return
	}
	defer op.undo.using.RUnlock()
	if v := op.victim; op.parked && !succeeded && v.Before.IsDir() {
		_ = unix.Renameat2(op.parkingFD(), parkedName(v.Before.FID), v.DirFD, v.text(), unix.RENAME_NOREPLACE) // Or a rollback can.
	} else if op.parked && !succeeded {
		_ = unix.Unlinkat(op.parkingFD(), parkedName(v.Before.FID), 0) // Or it goes with its segment.
	} else if op.parked {
		op.undo.mu.Lock()
		defer op.undo.mu.Unlock()
		for _, id := range op.record.sets {
			op.segment.Bytes[id] += op.record.Bytes
		}
		op.undo.stir()
	}
}

// Created tells the Op of the file that it has made.
func (op *Op) Created(t *Track) {
	if op != nil {
		*t = Track{born: op.record.epoch, epoch: op.record.epoch, imaged: op.record.Time, xattrs: true, sets: op.record.sets, cookie: op.Cookie()}
	}
}

// Cookie returns what links the operation's entry to those that it causes on replicas.
func (op *Op) Cookie() format.Cookie {
	if op == nil {
		return 0
	}
	return op.record.by.Cookie
}

func (op *Op) parkingFD() int { return int(op.segment.dir.Fd()) }

// Parks reports whether the file that loses its last name is kept.
func (op *Op) Parks() bool { return op != nil && op.victim != nil }

// ParksDir reports whether that is a directory, which ParkDir must take away.
func (op *Op) ParksDir() bool { return op.Parks() && op.victim.Before.IsDir() }

// ParkDir stands in for the removal of an empty directory, whose FID would not
// survive that. It takes CAP_DAC_OVERRIDE.
func (op *Op) ParkDir() error {
	v := op.victim
	err := unix.Renameat2(v.DirFD, v.text(), op.parkingFD(), parkedName(v.Before.FID), unix.RENAME_NOREPLACE)
	if op.parked = err == nil; err == unix.EXDEV { // It is under a project quota.
		return unix.Unlinkat(v.DirFD, v.text(), unix.AT_REMOVEDIR)
	}
	return err
}

// Name is a name that an operation is to change.
type Name struct {
	Place tree.Place
	DirFD int
	// Before is the file that has it, if any, and After the one that is to get it, if
	// that exists already.
	Before, After *tree.File
	// Loses says that Before gets no other name for it.
	Loses bool
}

func (n *Name) text() string { return tree.Base(n.Place.Path) }

func (n *Name) link() tree.Link { return n.Place.Link() }

func fidOf(f *tree.File) format.FID {
	if f == nil {
		return format.FID{}
	}
	return f.FID
}

// BeforeNames records the names of one operation: one, or the two of a rename. A file
// that is about to lose its last name gets another in the segment.
func (u *Undo) BeforeNames(by format.Caller, names ...Name) (*Op, error) {
	return u.beforeNames(&actor{Origin: Origin{Caller: by}}, names)
}

// BeforeNamesOf is BeforeNames for an operation that has a cookie already.
func (u *Undo) BeforeNamesOf(by Origin, names ...Name) (*Op, error) {
	return u.beforeNames(&actor{Origin: by}, names)
}

func (u *Undo) beforeNames(by *actor, names []Name) (*Op, error) {
	var sets []fileset.ID
	for _, set := range *u.sets.Load() {
		for _, n := range names {
			above := n.Place.Above
			if set.Contains(format.FID{}, above) || set.Contains(fidOf(n.Before), above) || set.Contains(fidOf(n.After), above) {
				sets = append(sets, set.ID)
				break
			}
		}
	}
	for _, n := range names {
		if !by.runner && u.fence.Load().holds(sets != nil, n.Place.Path, n.Before != nil && n.Before.Nlink > 1 && !n.Before.IsDir()) {
			return nil, ErrHeld
		}
	}
	sets, needed := u.keepers(sets, by)
	if !needed {
		return nil, nil
	}
	op, err := u.begin(sets, by.Origin)
	if op == nil {
		return nil, err
	}
	for i := 0; i < len(names) && err == nil; i++ {
		err = op.addName(&names[i], &names[len(names)-1-i])
	}
	if err == nil {
		err = op.commit()
	}
	if v := op.victim; err == nil && v != nil && !v.Before.IsDir() {
		err = unix.Linkat(v.DirFD, v.text(), op.parkingFD(), parkedName(v.Before.FID), 0)
		if op.parked = err == nil; errors.Is(err, unix.EPERM) || errors.Is(err, unix.EXDEV) {
			// It is immutable, as the operation is about to find out, or it is under a project
			// quota. A rollback then refuses for want of it.
			op.victim, err = nil, nil
		}
	}
	if err != nil {
		return nil, op.fail(err)
	}
	return op, nil
}

// addName adds the images of a name, its directory and its files. other is where its
// file goes, if that gets another name.
func (op *Op) addName(n, other *Name) error {
	u, r := op.undo, &op.record
	name := nameImage{nameHead{Dir: n.Place.Parent(), Before: fidOf(n.Before), After: fidOf(n.After)}, n.text()}
	if u.covering(format.FID{}, n.Place) == nil {
		name.Flags = outside
	}
	if n == other || name.Dir != other.Place.Parent() || len(r.names) == 0 {
		dir := tree.File{FID: name.Dir}
		if err := unix.Fstat(n.DirFD, &dir.Stat_t); err != nil {
			return err
		}
		r.files = append(r.files, imageOf(&dir, tree.Link{}, name.Flags))
	}
	if n.Before == nil && n.After != nil && n == other { // A link changes its file's ctime.
		r.files = append(r.files, imageOf(n.After, tree.Link{}, onlyRead))
	}
	if f := n.Before; f != nil {
		image := imageOf(f, n.link(), 0)
		was := u.covering(f.FID, n.Place) != nil
		switch is := u.covering(f.FID, other.Place) != nil || (other.Loses && u.covering(other.Before.FID, other.Place) != nil); {
		case op.segment == nil:
		case n.Loses:
			last, err := u.isLastName(f)
			if err != nil {
				return err
			}
			if last {
				op.victim, name.Flags, r.Bytes = n, name.Flags|parks, r.Bytes+f.Blocks*512
			}
		case was && !is:
			image.Flags = leaves
			AwaitFileClock(r.Time) // So that what happens out there can be told by its ctime.
		case is && !was:
			image.Flags = arrives
		}
		r.files = append(r.files, image)
	}
	r.names = append(r.names, name)
	return nil
}

// isLastName is false for a directory that is not empty, as its removal will fail.
func (u *Undo) isLastName(f *tree.File) (bool, error) {
	if !f.IsDir() {
		return f.Nlink == 1, nil
	}
	err := u.cfg.Tree.List(f.FID, func(_ int, entries []tree.Dirent) error {
		if len(entries) > 0 {
			return syscall.ENOTEMPTY
		}
		return nil
	})
	if errors.Is(err, syscall.ENOTEMPTY) {
		return false, nil
	}
	return err == nil, err
}
