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
	attributes slog.Handler // writes them to out.line
	out        *journalOutput
}

type journalOutput struct {
	send     func(message string, priority journal.Priority, fields map[string]string) error
	fields   map[string]string
	fallback io.Writer

	// mu guards line, and is held while a message is sent.
	mu   sync.Mutex
	line bytes.Buffer
}

func newJournalHandler(out *journalOutput) slog.Handler {
	onlyAttributes := func(groups []string, a slog.Attr) slog.Attr {
		builtIn := a.Key == slog.TimeKey || a.Key == slog.LevelKey || a.Key == slog.MessageKey
		if builtIn && len(groups) == 0 {
			return slog.Attr{}
		}
		return a
	}
	attributes := slog.NewTextHandler(&out.line, &slog.HandlerOptions{ReplaceAttr: onlyAttributes})
	return journalHandler{attributes: attributes, out: out}
}

func (h journalHandler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.attributes.Enabled(ctx, level)
}

func (h journalHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return journalHandler{attributes: h.attributes.WithAttrs(attrs), out: h.out}
}

func (h journalHandler) WithGroup(name string) slog.Handler {
	return journalHandler{attributes: h.attributes.WithGroup(name), out: h.out}
}

func (h journalHandler) Handle(ctx context.Context, r slog.Record) error {
	out := h.out
	out.mu.Lock()
	defer out.mu.Unlock()
	out.line.Reset()
	out.line.WriteString(r.Message + " ")
	if err := h.attributes.Handle(ctx, r); err != nil {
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
