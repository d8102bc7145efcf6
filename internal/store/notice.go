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
	err := s.Update(func(tx Tx) error {
		id, err := notices.NextID(tx)
		if err == nil {
			err = notices.Delete(tx, Key(id-keptNotices))
		}
		if err != nil {
			return err
		}
		return notices.Put(tx, Key(id), Notice{format.Now(), text})
	})
	if err != nil {
		slog.Error("cannot keep that notice", "error", err)
	}
}

// Notices returns the latest notices, oldest first.
func (s *Store) Notices() ([]Notice, error) { return notices.All(s) }
