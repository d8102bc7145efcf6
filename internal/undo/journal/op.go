package journal

import (
	"errors"
	"fmt"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
)

// QuietTime is the time without operations that ends an epoch, so that a rollback to a time
// finds a boundary near it. A file that keeps changing also gets an image this often.
const QuietTime = format.Time(100 * time.Millisecond)

// ErrSaving marks a failure to save old data, after which the partial copy is gone again.
var ErrSaving = errors.New("save undo")

// errTooLarge is for what would not fit a fileset's limit even on its own.
var errTooLarge = errors.New("one change was larger than its --max-size")

// Actor is who performs an operation.
type Actor struct {
	Origin
	// Restoring says that it is a rollback or a batch, which no Fence holds off.
	Restoring bool
	// Reversible says that it is a batch which may have to be taken back, so that all old
	// data must be kept.
	Reversible bool
}

// Op is an operation whose images are recorded. A nil Op, for one that needs none, does
// nothing. The log's gate must be held from before it begins until Done.
type Op struct {
	journal *Journal
	// segment is nil if no old data is kept.
	segment *Segment
	record  Record
	// victim is the name whose file is to be parked, and parked says that it has been.
	victim *Name
	parked bool
}

// PrepareAt is Prepare for an operation at these places, if that is likely to keep old data.
func (j *Journal) PrepareAt(places ...tree.Place) {
	if j.Segments.pinned.Load() || j.Coverage().Covers(format.FID{}, places...) {
		j.Prepare()
	}
}

// Prepare does in advance the commit that an operation may need before it can keep old data.
// Whoever is about to pause all others for one calls it, so that they need not wait for the disk.
func (j *Journal) Prepare() {
	j.Resume()
	// After an error the operation tries again, and deals with it.
	if c, err := j.Segments.choose(format.Now(), j.Coverage(), true); err == nil && !c.ready {
		_ = j.Segments.commitChoice(c)
	}
}

// begin returns an Op with no images yet, for an operation on what these filesets hold. It
// returns nil and no error if the operation may go ahead without images.
func (j *Journal) begin(sets []fileset.ID, by Actor) (*Op, error) {
	if by.Reversible || j.Segments.pinned.Load() {
		sets = append(sets, Transit)
	}
	if sets == nil && by.Via == 0 && !j.Followed() {
		return nil, nil
	}
	return j.beginFor(sets, by)
}

// beginFor is begin for an operation that keeps old data for just these filesets.
func (j *Journal) beginFor(sets []fileset.ID, by Actor) (*Op, error) {
	lockorder.AssertHeld[lockorder.Gate]()
	j.Resume()
	j.Segments.inUse.RLock()
	now := format.Now()
	previous := j.Activity.begin(now)
	if now-previous > QuietTime {
		CloseEpoch(j.Log)
	}
	if by.Cookie == 0 && by.Via == 0 && j.Followed() {
		by.Cookie = format.Cookie(j.lastCookie.Add(1))
	}
	// The caller is recorded for other hosts, where its capabilities would mean nothing.
	by.Caller.Cap = 0
	op := &Op{journal: j, record: Record{RecordHead: RecordHead{Time: now, Previous: previous}, Sets: sets, By: by.Origin}}
	if sets == nil {
		return op, nil
	}

	// A step of a rollback or a batch has paused all other operations, which must not wait for a
	// new segment. Prepare ends a full one between two steps.
	if err := op.takeSegment(!by.Restoring); err != nil {
		return nil, op.fail(err)
	}
	return op, nil
}

// takeSegment gives the Op a segment that the stored state is ready for.
func (op *Op) takeSegment(mayEnd bool) error {
	j := op.journal
	for {
		c, err := j.Segments.choose(op.record.Time, j.Coverage(), mayEnd)
		if err != nil {
			return err
		}
		if c.ready {
			op.segment = c.segment
			op.record.Segment = c.segment.ID
			return nil
		}
		// If this were held over the commit, a Drop that waited for it would hold up every operation.
		j.Segments.inUse.RUnlock()
		err = j.Segments.commitChoice(c)
		j.Segments.inUse.RLock()
		if err != nil {
			return err
		}
		// A Sync may have begun meanwhile, and must see that it does not cover this operation.
		op.record.Time = format.Now()
		j.Activity.begin(op.record.Time)
	}
}

// fail ends an Op whose images cannot be kept. It returns nil if the operation may go ahead
// without them: when there is no older undo to make room with, it counts for more than its undo.
func (op *Op) fail(cause error) error {
	j := op.journal
	defer j.Segments.inUse.RUnlock()

	why := "the disk was full"
	if errors.Is(cause, errTooLarge) {
		why = cause.Error()
	} else {
		indispensable := j.protected.Load() || op.record.By.Via != 0
		if !llog.IsFull(cause) || indispensable || j.Segments.HoldAnything() {
			return fmt.Errorf("%w: %w", ErrSaving, cause)
		}
	}
	j.OpenGap(op.record.Time - tree.ClockSlack)
	j.Segments.losePins()
	j.policy.Forfeit(op.record.Sets, why)
	j.Activity.WakeTrimmer()
	return j.State.commitOrDeferForOperation()
}

// write appends the record to the log.
func (op *Op) write() error {
	j := op.journal
	r := &op.record
	if j.Sync && r.Bytes > 0 && op.segment != nil {
		if err := op.segment.writer.data.Sync(); err != nil {
			return err
		}
	}
	if r.Bytes > 0 && op.victim == nil {
		// Saving the data may have taken long, and ctimes are judged by the record's time.
		r.Time = format.Now()
		j.Activity.begin(r.Time)
	}

	encoded := r.Encode()
	epoch, err := j.Log.AppendImage(encoded, llog.NeedOrdinary)
	r.Epoch = epoch
	if err != nil {
		return err
	}
	if j.Followed() && r.Changes() {
		j.Activity.noteChange()
	}
	if op.segment == nil {
		return nil
	}

	held := r.Bytes
	if op.victim != nil {
		// Its removal may yet be refused, so Done accounts for it.
		held = 0
	}
	j.Segments.account(op.segment, r, len(encoded), held)
	if held > 0 {
		j.Activity.WakeTrimmer()
	}
	return nil
}

// Done ends the operation. If that failed, a file that was parked for it is put back.
func (op *Op) Done(succeeded bool) {
	if op == nil {
		return
	}
	segments := op.journal.Segments
	defer segments.inUse.RUnlock()
	if !op.parked {
		return
	}
	if succeeded {
		segments.chargeParked(op.segment, op.record.Sets, op.record.Bytes)
	} else {
		op.unpark()
	}
}

// Created tells the Op of the file that it has made, none of whose bytes need saving in this epoch.
func (op *Op) Created(t *Track) {
	if op == nil {
		return
	}
	r := &op.record
	*t = Track{born: r.Epoch, epoch: r.Epoch, imaged: r.Time, xattrs: true, sets: r.Sets, cookie: r.By.Cookie}
}

// Cookie returns what links the operation's entry to those that it causes on replicas.
func (op *Op) Cookie() format.Cookie {
	if op == nil {
		return 0
	}
	return op.record.By.Cookie
}
