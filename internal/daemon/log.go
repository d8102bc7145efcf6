package daemon

import (
	"log/slog"
	"math"
	"os"

	"github.com/coreos/go-systemd/v22/journal"
)

// Log is where a server's messages go: the journal under systemd, else a bounded
// file if the server is detached, else stderr.
type Log struct {
	file logFile
	// relayed is the least level that a detached server also shows to its parent.
	relayed slog.LevelVar
}

// StartLog directs slog's default logger. It comes before the server starts.
func StartLog() *Log {
	l := &Log{file: logFile{waiting: detached, dir: -1}}
	var handler slog.Handler
	switch {
	case toJournal():
		fields := map[string]string{"SYSLOG_IDENTIFIER": "lfs"}
		handler = newJournalHandler(&journalOutput{send: journal.Send, fields: fields, fallback: &l.file})
	case isChild:
		l.relayed.Set(slog.LevelWarn)
		toParent := slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: &l.relayed})
		handler = slog.NewMultiHandler(slog.NewTextHandler(&l.file, nil), toParent)
	default:
		handler = slog.NewTextHandler(&l.file, nil)
	}
	slog.SetDefault(slog.New(handler))
	return l
}

// detach moves stderr from the parent's pipe to the file in dir.
func (l *Log) detach(dir int) {
	l.relayed.Set(math.MaxInt)
	l.file.attach(dir)
}
