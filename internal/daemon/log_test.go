package daemon

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coreos/go-systemd/v22/journal"
)

func TestJournalGetsPrioritiesAndAttributes(t *testing.T) {
	var sent []string
	var fallback strings.Builder
	var failure error
	log := slog.New(newJournalHandler(&journalOutput{
		fallback: &fallback,
		send: func(message string, priority journal.Priority, _ map[string]string) error {
			sent = append(sent, fmt.Sprintf("<%d>%s", priority, message))
			return failure
		},
	}))
	log.With("volume", "data").Info("started", "dir", "/a b\n")
	log.Debug("detail")
	log.Warn("a gap")
	failure = syscall.ENOENT
	log.Error("failed", "error", syscall.EIO)

	want := []string{`<6>started volume=data dir="/a b\n"`, "<4>a gap", `<3>failed error="input/output error"`}
	if !slices.Equal(sent, want) {
		t.Errorf("sent %q, want %q", sent, want)
	}
	if got := fallback.String(); got != want[2][3:]+"\n" {
		t.Errorf("what the journal refused came out as %q", got)
	}
}
