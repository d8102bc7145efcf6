package store

import (
	"log/slog"
	"slices"
	"sync"

	"github.com/llfeed/llfeed/format"
)

const keptNotices = 20

// Notice tells of a loss or a repair.
type Notice struct {
	Time format.Time `json:"time"`
	Text string      `json:"text"`
}

const notices Table[Notice] = "notices"

// noticeQueue holds the notices that have yet to be stored.
type noticeQueue struct {
	// storing is held from taking notices out of the queue until they are stored or put back.
	// It is taken before the store's changing.
	storing sync.Mutex

	mu       sync.Mutex // guards the fields below, and is never held across a commit
	unstored []Notice
	flushDue bool // a goroutine has been started that will take what is added now
}

// add reports whether the caller must see to a flush.
func (q *noticeQueue) add(text string) (mustFlush bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.unstored = trimNotices(append(q.unstored, Notice{Time: format.Now(), Text: text}))
	mustFlush = !q.flushDue
	q.flushDue = true
	return mustFlush
}

func (q *noticeQueue) take() []Notice {
	q.mu.Lock()
	defer q.mu.Unlock()
	taken := q.unstored
	q.unstored = nil
	q.flushDue = false
	return taken
}

func (q *noticeQueue) putBack(taken []Notice) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.unstored = trimNotices(slices.Concat(taken, q.unstored))
}

// Notify logs a notice, and keeps it for status. Operations call it, so it stores the notice in
// the background and never waits for the disk. FlushNotices, Notices and Close wait for that.
func (s *Store) Notify(text string) {
	slog.Warn(text)
	if !s.notices.add(text) {
		return
	}
	go func() {
		if err := s.FlushNotices(); err != nil {
			slog.Error("that notice is only in memory for now", "error", err)
		}
	}()
}

// AddNotice keeps a notice for status, and returns once it is stored.
func (s *Store) AddNotice(text string) error {
	s.notices.add(text)
	return s.FlushNotices()
}

// FlushNotices returns once the notices so far are stored. One that cannot be, as on a full
// disk, is still among the Notices, and is tried again with each later notice or query.
func (s *Store) FlushNotices() error {
	s.notices.storing.Lock()
	defer s.notices.storing.Unlock()
	_, err := s.storeNotices()
	return err
}

// Notices returns the latest notices, oldest first.
func (s *Store) Notices() ([]Notice, error) {
	s.notices.storing.Lock()
	defer s.notices.storing.Unlock()
	refused, _ := s.storeNotices() // They are shown either way.
	stored, err := notices.All(s)
	return trimNotices(append(stored, refused...)), err
}

// storeNotices empties the queue into the store, or returns the notices that it has had to put
// back. It needs the queue's storing.
func (s *Store) storeNotices() (refused []Notice, err error) {
	taken := s.notices.take()
	if len(taken) == 0 {
		return nil, nil
	}
	if err := s.Update(func(tx Tx) error { return appendNotices(tx, taken) }); err != nil {
		s.notices.putBack(taken)
		return taken, err
	}
	return nil, nil
}

func appendNotices(tx Tx, added []Notice) error {
	stored, err := notices.all(tx.tx)
	if err != nil {
		return err
	}
	if err := notices.DeleteAll(tx, nil); err != nil {
		return err
	}
	for _, notice := range trimNotices(append(stored, added...)) {
		id, err := notices.NextID(tx)
		if err != nil {
			return err
		}
		if err := notices.Put(tx, Key(id), notice); err != nil {
			return err
		}
	}
	return nil
}

// trimNotices drops the oldest notices beyond the limit. Those that were given again later
// go first, so that a trouble which repeats does not hide all others.
func trimNotices(all []Notice) []Notice {
	for i := 0; len(all) > keptNotices && i < len(all); {
		if slices.ContainsFunc(all[i+1:], func(later Notice) bool { return later.Text == all[i].Text }) {
			all = slices.Delete(all, i, i+1)
		} else {
			i++
		}
	}
	return all[max(len(all)-keptNotices, 0):]
}
