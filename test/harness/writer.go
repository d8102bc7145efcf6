package harness

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
)

// WriteUntilTold is a role that works in the directory args[0] until SIGTERM, and fails at
// the first error. It keeps the file "journal" open throughout. In each round it adds a line
// to that, writes "new", renames that to the round's number, and reads it back. It prints a
// dot for each round, and at the end its longest round in milliseconds. It rests for the
// duration args[1] between rounds, which bounds the work that a slow machine has to check.
func WriteUntilTold(args []string) error {
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	rest, err := time.ParseDuration(args[1])
	if err != nil {
		return err
	}
	if err := os.Chdir(args[0]); err != nil {
		return err
	}
	journal, err := os.OpenFile("journal", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	var longest time.Duration
	for round := 0; len(stop) == 0; round++ {
		began := time.Now()
		if err := writeRound(journal, strconv.Itoa(round)); err != nil {
			return err
		}
		longest = max(longest, time.Since(began))
		fmt.Print(".")
		time.Sleep(rest)
	}
	fmt.Print(longest.Milliseconds())
	return journal.Close()
}

func writeRound(journal *os.File, name string) error {
	if _, err := journal.WriteString(name + "\n"); err != nil {
		return err
	}
	if err := os.WriteFile("new"+name, []byte(name), 0o644); err != nil {
		return err
	}
	if err := os.Rename("new"+name, name); err != nil {
		return err
	}
	if text, err := os.ReadFile(name); err != nil || string(text) != name {
		return fmt.Errorf("%s holds %q: %w", name, text, err)
	}
	return nil
}

// Writer is a process in the role WriteUntilTold.
type Writer struct {
	*Process
	// Dir is where it works, relative to the volume.
	Dir string
}

// AwaitRound waits until the writer has done a whole round that began after the call.
func (w Writer) AwaitRound() {
	w.t.Helper()
	w.WaitForOutput(strings.Repeat(".", len(w.Stdout())+2))
}

// Finish stops the writer, and returns its longest round. It checks that the volume has all
// that was written, and that entries has each creation and rename once, in order.
func (w Writer) Finish(t testing.TB, v *Volume, entries func() []format.Entry) time.Duration {
	t.Helper()
	w.Signal(syscall.SIGTERM)
	output := w.Wait().OK().Stdout
	longest, err := strconv.Atoi(strings.TrimLeft(output, "."))
	Check(t, err)
	var lines, got []string
	want := []string{"create " + filepath.Join(w.Dir, "journal")}
	for round := range strings.Count(output, ".") {
		name := strconv.Itoa(round)
		draft := filepath.Join(w.Dir, "new"+name)
		lines = append(lines, name)
		want = append(want, "create "+draft, "rename "+draft+" "+filepath.Join(w.Dir, name))
	}
	WantLines(t, "the journal", strings.Fields(v.Read(filepath.Join(w.Dir, "journal"))), lines)
	for _, e := range entries() {
		naming := e.Type == format.TypeCreate || e.Type == format.TypeRename
		if e.Event == format.EventGap || (naming && strings.HasPrefix(v.Rel(e.Path), w.Dir+"/")) {
			got = append(got, v.Brief(e))
		}
	}
	WantLines(t, "entries about "+w.Dir, got, want)
	return time.Duration(longest) * time.Millisecond
}
