// Package changelog records what happens in a tree, once, for all the consumers
// that want it.
//
// The order of writes follows from what must hold after a crash:
//
//   - An intent is written before its operation and settled after it, so recovery
//     knows every operation that may have taken effect.
//   - A consumer sees an entry only once its epoch has committed: first the tree's
//     names are synced, then the log with a commit record. What it has seen is
//     therefore true, and keeps its number.
//   - A record is cancelled only if a committed checkpoint shows it consumed.
//   - Whatever may have gone unseen gets a gap entry and a rescan.
package changelog

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	minLogSize = 64 << 10
	maxReserve = 16 << 20
	// recordingLag bounds how long a mount takes to record a change.
	recordingLag = 2 * time.Second
)

// Capture is what sees the operations: a mount or a watch.
type Capture interface {
	// Flush records every operation that finished before the call.
	Flush() error
}

// Config says where a log is and how it behaves.
type Config struct {
	FS   llog.FS
	UUID llog.UUID
	Tree *tree.Tree
	// Sync makes each intent durable before its operation, and each entry before the reply.
	Sync bool
	// MaxLog is the disk space beyond which the most backlogged consumer is aborted.
	MaxLog int64
	// Notify is told of each loss, in a sentence.
	Notify func(text string)
}

// Log is a volume's changelog. It is safe for concurrent use.
type Log struct {
	gate lockorder.RWMutex[lockorder.Gate]

	cfg     Config
	catalog *llog.Catalog
	capture Capture
	run     run
	past    Past
	full    fullDisk

	wanted     atomic.Uint32 // the union of the consumers' masks
	rescanning atomic.Bool
	selective  atomic.Bool
	failed     atomic.Bool
	generation atomic.Uint64
	behind     atomic.Int64

	committing lockorder.Mutex[lockorder.Commit]
	reclaiming lockorder.Mutex[lockorder.Reclaim]

	mu         lockorder.Mutex[lockorder.Log]
	consumers  []*Consumer
	intents    map[Intent]struct{} // not settled
	originated []Obligation        // that recovery has found
	writer     writer
	epochs     epochs
	space      space
	scans      scans
	stats      Stats
	damage     error

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// Stats count what a log has done since it was opened.
type Stats struct {
	Entries    [format.TypeAdmin + 1]uint64 // by type
	Commits    uint64
	CommitTime time.Duration
	Aborts     uint64
	Epoch      format.Epoch // the last one committed
	Bytes      int64        // disk space taken now
}

// Open opens a log's files. Recover must follow, and then Start.
func Open(cfg Config) (*Log, error) {
	catalog, err := llog.Open(cfg.FS, llog.Options{
		UUID:    cfg.UUID,
		LogSize: min(max(cfg.MaxLog/16, minLogSize), llog.MaxLogSize),
		Reserve: min(max(cfg.MaxLog/2, 1<<20), maxReserve),
	})
	if err != nil {
		return nil, err
	}
	l := &Log{cfg: cfg, catalog: catalog, intents: map[Intent]struct{}{}}
	l.space.images = NoImages
	l.epochs.due, l.space.due = newSignal(), newSignal()
	l.epochs.hurry, l.space.hurry, l.scans.due = newSignal(), newSignal(), newSignal()
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l, nil
}

// Start begins the background work, once capture sees every change.
func (l *Log) Start(capture Capture) {
	l.capture = capture
	l.workers.Go(l.commitLoop)
	l.workers.Go(l.reclaimLoop)
	l.workers.Go(l.scanLoop)
}

// Stop ends the background work. Recording and committing still work.
func (l *Log) Stop() {
	l.cancel()
	l.workers.Wait()
}

// Close commits and closes the log. stopped is when the capture ceased to see
// changes, or 0 if that is not known and the next start must find out.
func (l *Log) Close(stopped format.Time) error {
	l.Stop()
	defer l.catalog.Close()
	if stopped == 0 {
		return nil
	}
	if err := l.checkpointOrHold(); err != nil {
		return err
	}
	if l.catalog.Holding() {
		slog.Warn("the log's disk has had no room for the newest records, so the next start gives a gap")
	}
	l.run.Stopped = stopped
	return l.saveRun()
}

// Catalog returns the store below the log, for inspection.
func (l *Log) Catalog() *llog.Catalog { return l.catalog }

// Wants reports whether any consumer has one of these bits in its mask. A rescan wants
// renames, which can move files past it.
func (l *Log) Wants(mask format.Mask) bool {
	return l.Wanted()&mask != 0 || (mask&format.MaskRename != 0 && l.rescanning.Load())
}

// Wanted returns the union of the consumers' masks.
func (l *Log) Wanted() format.Mask { return format.Mask(l.wanted.Load()) }

// Selective reports whether any consumer wants only some of the files.
func (l *Log) Selective() bool { return l.selective.Load() }

// Err returns the failure that has ended all recording, if any.
func (l *Log) Err() error {
	if !l.failed.Load() {
		return nil
	}
	return l.catalog.Err()
}

// Generation changes whenever an event may have come to interest other consumers.
func (l *Log) Generation() uint64 { return l.generation.Load() }

// Redefine runs a change to consumers or filesets between two operations.
func (l *Log) Redefine(change func() error) error {
	_ = l.capture.Flush() // A log that takes no more must still let its feeds be destroyed.
	l.PauseOperations()
	defer l.ResumeOperations()
	defer l.generation.Add(1)
	return change()
}

// SetBehind says that changes since this time may not be recorded yet; 0 is none.
func (l *Log) SetBehind(since format.Time) { l.behind.Store(int64(since)) }

// horizon returns a time before which every change has been recorded.
func (l *Log) horizon() format.Time {
	t := format.Now() - format.Time(recordingLag)
	if behind := format.Time(l.behind.Load()); behind != 0 {
		return min(t, behind)
	}
	return t
}

// Stats returns the log's counters.
func (l *Log) Stats() Stats {
	l.mu.Lock()
	stats := l.stats
	l.mu.Unlock()
	stats.Bytes = l.used()
	return stats
}

// Problems says what needs an administrator's attention, a sentence each.
func (l *Log) Problems() (problems []string) {
	if err := l.catalog.Err(); err != nil {
		problems = append(problems, err.Error()+"; recorded operations are refused until the server is restarted")
	}
	problems = append(problems, l.spaceProblems()...)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.damage != nil {
		problems = append(problems, l.damage.Error()+"; stop the volume and run 'lfs check --repair'")
	}
	if l.scans.failed != nil {
		problems = append(problems, "a rescan cannot finish: "+l.scans.failed.Error())
	}
	return problems
}

// signal wakes one goroutine, and remembers that it was raised.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// await waits for s, or for the limit if that is not 0. It reports false once the log stops.
func (l *Log) await(s signal, limit time.Duration) bool {
	var timeout <-chan time.Time
	if limit != 0 {
		timeout = time.After(limit)
	}
	select {
	case <-s:
	case <-timeout:
	case <-l.ctx.Done():
	}
	return l.ctx.Err() == nil
}
