package move

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/backoff"
	"github.com/llfeed/llfeed/internal/rpc"
)

// settleTimeout bounds one call that tells a replicator of a move's outcome.
const settleTimeout = time.Minute

var retryPause = backoff.Doubling{First: 50 * time.Millisecond, Longest: 2 * time.Second}

// unsettledMove is a move whose outcome the replicator has yet to commit.
type unsettledMove struct {
	record  *record
	failure error // of the last try
}

func (m *unsettledMove) describe() string {
	text := fmt.Sprintf("%s has left, and appears as %s once volume %s takes it",
		format.Quote(m.record.OldPath), format.Quote(m.record.Path), format.Quote(m.record.Reason))
	if m.failure != nil {
		text += ": " + m.failure.Error()
	}
	return text
}

// settler takes the originator's last step: it tells replicators the outcome of moves, again
// and again until they have committed it.
type settler struct {
	local  *localVolume
	others otherVolumes

	mu        sync.Mutex // guards unsettled, and the failure of each
	unsettled map[format.Cookie]*unsettledMove

	running context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

func newSettler(local *localVolume, others otherVolumes) *settler {
	s := &settler{local: local, others: others, unsettled: map[format.Cookie]*unsettledMove{}}
	s.running, s.cancel = context.WithCancel(context.Background())
	return s
}

// load takes up the moves that the log has records of.
func (s *settler) load() error {
	for _, r := range s.local.log.Originated() {
		if err := s.recheckDecision(&r); err != nil {
			return err
		}
		s.unsettled[r.Cookie] = &unsettledMove{record: &r}
	}
	return nil
}

// recheckDecision calls a decided move off if its file still has its name, and otherwise makes
// the removal durable.
func (s *settler) recheckDecision(r *record) error {
	if r.Event != decided {
		return nil
	}
	if !s.local.tree.Holds(sourceOf(&r.Entry), r.FID) {
		return s.local.tree.SyncDirs([]format.FID{r.OldParent})
	}
	r.Event = begun
	return s.local.log.Originate(r)
}

// start settles the loaded moves in the background.
func (s *settler) start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range s.unsettled {
		s.workers.Go(func() { s.keepTelling(m) })
	}
}

// settle tells the replicator of a move that has got as far as it will. If that fails it goes on
// in the background, and gives EINPROGRESS.
func (s *settler) settle(to remoteVolume, r *record) error {
	err := s.tell(to, r)
	if err == nil {
		return nil
	}
	m := &unsettledMove{record: r, failure: err}
	inProgress := format.Errorf(syscall.EINPROGRESS, "%s", m.describe())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsettled[r.Cookie] = m
	s.workers.Go(func() { s.keepTelling(m) })
	return inProgress
}

// tell has a replicator complete a move or call it off, and then cancels the record.
func (s *settler) tell(to remoteVolume, r *record) error {
	log := s.local.log
	if err := s.local.commit(r.OldParent); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(s.running, settleTimeout)
	defer cancel()
	reply, err := to.settle(ctx, &rpc.SettleRequest{
		Uuid:   r.Subject,
		Record: r.Append(nil),
		Commit: r.Event == decided,
		Epoch:  uint64(log.Epoch()),
	})
	if err != nil {
		return err
	}
	return cmp.Or(log.Observe(format.Epoch(reply.GetEpoch())), log.Cancel(r))
}

func (s *settler) keepTelling(m *unsettledMove) {
	for failures := 1; ; failures++ {
		err := tellAny(s.others, m.record.Reason, func(to remoteVolume) error { return s.tell(to, m.record) })
		s.noteOutcome(m, err)
		if err == nil || retryPause.Wait(s.running, failures) != nil {
			return
		}
	}
}

func (s *settler) noteOutcome(m *unsettledMove, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m.failure = err
	if err == nil {
		delete(s.unsettled, m.record.Cookie)
	}
}

// tellAny tries every volume until one accepts, as the replicator may have got another name.
// All others give ENODEV. The failure that it returns is that of the volume with the old name.
func tellAny(others otherVolumes, oldName string, tell func(remoteVolume) error) error {
	failure := format.Errorf(syscall.ENOTCONN, "it is not running")
	for _, name := range others.names() {
		to, err := others.dial(name)
		if err == nil {
			err = tell(to)
			to.close()
		}
		if err == nil {
			return nil
		}
		if name == oldName && !errors.Is(err, syscall.ENODEV) {
			failure = err
		}
	}
	return failure
}

// problems names the files that have left and not arrived.
func (s *settler) problems() (problems []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, cookie := range slices.Sorted(maps.Keys(s.unsettled)) {
		if m := s.unsettled[cookie]; m.record.Event == decided {
			problems = append(problems, m.describe())
		}
	}
	return problems
}
