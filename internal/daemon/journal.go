package daemon

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"os"
	"sync"

	"github.com/coreos/go-systemd/v22/journal"
)

// journalVariable tells the child of Spawn that its parent wrote to the journal.
const journalVariable = "LFS_DAEMON_JOURNAL"

// toJournal reports whether systemd gave this process, or the one that spawned it,
// the journal for stderr. A mere JOURNAL_STREAM is inherited by shells too.
func toJournal() bool {
	if detached && os.Getenv(journalVariable) != "" {
		return true
	}
	direct, _ := journal.StderrIsJournalStream() // An error means that it is not.
	return direct
}

// journalHandler sends each record as a message of its level's priority, with the
// attributes after it as key=value.
type journalHandler struct {
	slog.Handler // writes the attributes to out.line
	out          *journalOutput
}

type journalOutput struct {
	send     func(message string, priority journal.Priority, fields map[string]string) error
	fields   map[string]string
	fallback io.Writer

	mu   sync.Mutex
	line bytes.Buffer
}

func newJournalHandler(out *journalOutput) slog.Handler {
	onlyAttributes := func(groups []string, a slog.Attr) slog.Attr {
		if len(groups) == 0 && (a.Key == slog.TimeKey || a.Key == slog.LevelKey || a.Key == slog.MessageKey) {
			return slog.Attr{}
		}
		return a
	}
	return journalHandler{slog.NewTextHandler(&out.line, &slog.HandlerOptions{ReplaceAttr: onlyAttributes}), out}
}

func (h journalHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return journalHandler{h.Handler.WithAttrs(attrs), h.out}
}

func (h journalHandler) WithGroup(name string) slog.Handler {
	return journalHandler{h.Handler.WithGroup(name), h.out}
}

func (h journalHandler) Handle(ctx context.Context, r slog.Record) error {
	out := h.out
	out.mu.Lock()
	defer out.mu.Unlock()
	out.line.Reset()
	out.line.WriteString(r.Message + " ")
	if err := h.Handler.Handle(ctx, r); err != nil {
		return err
	}
	message := string(bytes.TrimRight(out.line.Bytes(), " \n"))
	if out.send(message, priorityOf(r.Level), out.fields) == nil {
		return nil
	}
	_, err := io.WriteString(out.fallback, message+"\n") // A sandbox may hide the journal's socket.
	return err
}

func priorityOf(level slog.Level) journal.Priority {
	switch {
	case level >= slog.LevelError:
		return journal.PriErr
	case level >= slog.LevelWarn:
		return journal.PriWarning
	}
	return journal.PriInfo
}
