package store

import (
	"log/slog"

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
		slog.Error("cannot keep that notice", "error", err)
	}
}

// AddNotice keeps a notice for status, in place of the oldest if there are many.
func (s *Store) AddNotice(text string) error {
	return s.Update(func(tx Tx) error {
		id, err := notices.NextID(tx)
		if err != nil {
			return err
		}
		if bucket := tx.tx.Bucket([]byte(notices)); bucket.Stats().KeyN >= keptNotices {
			oldest, _ := bucket.Cursor().First()
			if err := bucket.Delete(oldest); err != nil {
				return err
			}
		}
		return notices.Put(tx, Key(id), Notice{format.Now(), text})
	})
}

// Notices returns the latest notices, oldest first.
func (s *Store) Notices() ([]Notice, error) { return notices.All(s) }
