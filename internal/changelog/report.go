package changelog

import "log/slog"

// report logs a start that follows anything but a clean stop.
func (r *recovery) report() error {
	after := "the server died"
	switch {
	case r.last.Repaired != 0:
		after = "a repair"
	case r.last.Stopped != 0 || r.now.HandedOver || r.committed.through == 0: // The last is a new log.
		return nil
	case r.lostCache:
		after = "a failure of the power or the disk"
	}
	slog.Info("recovering", "after", after, "epoch", uint64(r.committed.epoch), "unsettled", len(r.intents), "feeds", len(r.consumers))
	return nil
}
