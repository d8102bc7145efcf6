package changelog

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	minLogSize = 64 << 10
	minReserve = 1 << 20
	maxReserve = 16 << 20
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
	// Notify is told of each loss, in a sentence. Operations wait for it.
	Notify func(text string)
}

// logMutex is the type of the one mutex that the parts of a log share.
type logMutex = lockorder.Mutex[lockorder.Log]

// Log is a volume's changelog. It is safe for concurrent use.
type Log struct {
	cfg     Config
	catalog *llog.Catalog
	capture Capture // set by Start
	gate    gate
	horizon horizon

	// mu guards the five fields that follow it, and what the other parts say it does.
	// It is held over each append.
	mu        logMutex
	consumers consumerSet
	audience  audience
	epochs    epochs
	pins      pins
	rescans   rescanState

	run       *runFile
	appender  *appender
	writer    *writer
	committer *committer
	reclaimer *reclaimer
	recorder  *recorder
	rescanner *rescanner

	// These two are what Recover has found.
	past        Past
	obligations []Obligation

	ctx     context.Context // ends at Stop
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// Open opens a log's files. Recover must follow, and then Start.
func Open(cfg Config) (*Log, error) {
	catalog, err := llog.Open(cfg.FS, llog.Options{
		UUID:    cfg.UUID,
		LogSize: min(max(cfg.MaxLog/16, minLogSize), llog.MaxLogSize),
		Reserve: min(max(cfg.MaxLog/2, minReserve), maxReserve),
	})
	if err != nil {
		return nil, err
	}
	l := &Log{cfg: cfg, catalog: catalog}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	l.assemble()
	return l, nil
}

// assemble makes the parts, and gives each what it may touch.
func (l *Log) assemble() {
	reclaiming := newSchedule()
	l.audience = audience{consumers: &l.consumers, tree: l.cfg.Tree}
	l.epochs = epochs{commits: newSchedule()}
	l.pins = newPins()
	l.rescans = rescanState{due: newSignal()}

	l.run = &runFile{fs: l.cfg.FS, catalog: l.catalog, retry: reclaiming.due}
	l.appender = &appender{
		mu: &l.mu, catalog: l.catalog, run: l.run,
		consumers: &l.consumers, rescans: &l.rescans, reclaiming: reclaiming,
	}
	l.writer = &writer{
		mu: &l.mu, appender: l.appender,
		consumers: &l.consumers, epochs: &l.epochs, pins: &l.pins, rescans: &l.rescans,
		tree: l.cfg.Tree, horizon: &l.horizon, reclaiming: reclaiming, notify: l.cfg.Notify,
	}
	l.committer = &committer{
		mu: &l.mu, catalog: l.catalog, appender: l.appender, run: l.run,
		consumers: &l.consumers, epochs: &l.epochs, pins: &l.pins,
		tree: l.cfg.Tree, horizon: &l.horizon,
	}
	l.reclaimer = &reclaimer{
		ctx: l.ctx, mu: &l.mu, fs: l.cfg.FS, catalog: l.catalog, maxLog: l.cfg.MaxLog, schedule: reclaiming,
		appender: l.appender, run: l.run, writer: l.writer, committer: l.committer,
		consumers: &l.consumers, pins: &l.pins, swept: map[llog.LogID]uint64{},
	}
	l.recorder = &recorder{
		sync: l.cfg.Sync, catalog: l.catalog, audience: &l.audience,
		appender: l.appender, run: l.run, writer: l.writer, committer: l.committer, reclaimer: l.reclaimer,
	}
	l.rescanner = &rescanner{
		ctx: l.ctx, mu: &l.mu, gate: &l.gate, tree: l.cfg.Tree, writer: l.writer,
		consumers: &l.consumers, audience: &l.audience, state: &l.rescans,
	}
}

// Start begins the background work, once capture sees every change.
func (l *Log) Start(capture Capture) {
	l.capture = capture
	l.workers.Go(func() { l.committer.loop(l.ctx) })
	l.workers.Go(l.reclaimer.loop)
	l.workers.Go(func() { l.rescanner.loop(capture) })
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
	if err := l.committer.checkpointOrHold(); err != nil {
		return err
	}
	if l.catalog.Holding() {
		slog.Warn("the log's disk has had no room for the newest records, so the next start gives a gap")
	}
	l.run.current.Stopped = stopped
	return l.run.save()
}

// Catalog returns the store below the log, for inspection.
func (l *Log) Catalog() *llog.Catalog { return l.catalog }

// Err returns the failure that has ended all recording, if any.
func (l *Log) Err() error { return l.appender.err() }

// Stats count what a log has done since it was opened.
type Stats struct {
	Entries    [format.TypeAdmin + 1]uint64 // by type
	Commits    uint64
	CommitTime time.Duration
	Aborts     uint64
	Epoch      format.Epoch // the last one committed
	Bytes      int64        // disk space taken now
}

// Stats returns the log's counters.
func (l *Log) Stats() Stats {
	bytes := spaceUsed(l.catalog.Logs(), 0)
	l.mu.Lock()
	defer l.mu.Unlock()
	return Stats{
		Entries:    l.writer.entriesByType,
		Aborts:     l.writer.aborts,
		Commits:    l.committer.commits,
		CommitTime: l.committer.timeSpent,
		Epoch:      l.committer.lastEpoch,
		Bytes:      bytes,
	}
}

// Problems says what needs an administrator's attention, a sentence each.
func (l *Log) Problems() (problems []string) {
	if err := l.catalog.Err(); err != nil {
		problems = append(problems, err.Error()+"; recorded operations are refused until the server is restarted")
	}
	problems = append(problems, l.reclaimer.spaceProblems()...)
	l.mu.Lock()
	defer l.mu.Unlock()
	if damage := l.appender.damage; damage != nil {
		problems = append(problems, damage.Error()+"; stop the volume and run 'lfs check --repair'")
	}
	if l.rescans.failed != nil {
		problems = append(problems, "a rescan cannot finish: "+l.rescans.failed.Error())
	}
	return problems
}
