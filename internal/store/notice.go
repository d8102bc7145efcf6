package store

import (
	"log/slog"
	"slices"

	"github.com/llfeed/llfeed/format"
)

const keptNotices = 20

// Notice tells of a loss or a repair.
type Notice struct {
	Time format.Time `json:"time"`
	Text string      `json:"text"`
}

const notices Table[Notice] = "notices"

// Notify logs a notice, and keeps it for status.
func (s *Store) Notify(text string) {
	slog.Warn(text)
	if err := s.AddNotice(text); err != nil {
		slog.Error("that notice is only in memory for now", "error", err)
	}
}

// AddNotice keeps a notice for status. One that cannot be stored, as on a full disk, is
// still among the Notices, and each later call of either tries again.
func (s *Store) AddNotice(text string) error {
	s.noticing.Lock()
	defer s.noticing.Unlock()
	s.unstored = trimNotices(append(s.unstored, Notice{format.Now(), text}))
	return s.storeNotices()
}

// Notices returns the latest notices, oldest first.
func (s *Store) Notices() ([]Notice, error) {
	s.noticing.Lock()
	defer s.noticing.Unlock()
	_ = s.storeNotices() // They are shown either way.
	stored, err := notices.All(s)
	return trimNotices(append(stored, s.unstored...)), err
}

// storeNotices needs noticing.
func (s *Store) storeNotices() error {
	if len(s.unstored) == 0 {
		return nil
	}
	stored, err := notices.All(s)
	if err != nil {
		return err
	}
	err = s.Update(func(tx Tx) error { return replaceNotices(tx, trimNotices(append(stored, s.unstored...))) })
	if err == nil {
		s.unstored = nil
	}
	return err
}

func replaceNotices(tx Tx, all []Notice) error {
	if bucket := tx.tx.Bucket([]byte(notices)); bucket != nil {
		cursor := bucket.Cursor()
		for key, _ := cursor.First(); key != nil; key, _ = cursor.First() {
			if err := cursor.Delete(); err != nil {
				return err
			}
		}
	}
	for _, notice := range all {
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
