package crash

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

// witness is a consumer that remembers all it has seen, and holds each repeat against that.
type witness struct {
	t    *testing.T
	v    *harness.Volume
	feed string
	seen []format.Entry
}

func (w *witness) see(entries ...format.Entry) error {
	for _, e := range entries {
		switch n := int(e.Seq); {
		case n == len(w.seen)+1:
			w.seen = append(w.seen, e)
		case n > len(w.seen):
			return fmt.Errorf("entry %d follows entry %d", n, len(w.seen))
		case e != w.seen[n-1]:
			return fmt.Errorf("entry %d was %q, and is now %q", n, w.v.Brief(w.seen[n-1]), w.v.Brief(e))
		}
	}
	return nil
}

// following is a witness that reads until its server dies.
type following struct {
	last atomic.Uint64
	done <-chan error
}

// follow acknowledges well behind what it reads, so that there is always something to repeat.
func (w *witness) follow() *following {
	const lag = 40
	r := w.v.OpenFeed(w.feed, llapi.ReadOptions{})
	f := &following{}
	f.done = harness.Go(func() error {
		for {
			batch, err := r.Next(context.Background())
			if err != nil {
				if !errors.Is(err, unix.EBADMSG) {
					err = nil
				}
				return err
			}
			var e format.Entry
			for _, raw := range batch {
				if err := errors.Join(raw.Decode(&e), w.see(e)); err != nil {
					return err
				}
			}
			f.last.Store(uint64(e.Seq))
			if e.Seq > lag {
				_ = r.Ack(e.Seq - lag) // The next read tells of a dead server.
			}
		}
	})
	return f
}

// catchUp reads all that there is, and acknowledges none of it.
func (w *witness) catchUp() {
	w.t.Helper()
	harness.Check(w.t, w.see(w.v.Peek(w.feed)...))
	if last := w.v.FeedInfo(w.feed).LastSeq; int(last) != len(w.seen) {
		w.t.Fatalf("the feed ends at entry %d, but entry %d was seen", last, len(w.seen))
	}
}

func flagged(entries []format.Entry, flag format.Flags) []format.Entry {
	return slices.DeleteFunc(slices.Clone(entries), func(e format.Entry) bool { return e.Flags&flag == 0 })
}

func indexOfEvent(entries []format.Entry, event format.Event) int {
	return slices.IndexFunc(entries, func(e format.Entry) bool { return e.Event == event })
}

func hasNotice(v *harness.Volume, text string) bool {
	return strings.Contains(fmt.Sprint(v.Status().Notices), text)
}

func hasProblem(v *harness.Volume, text string) bool {
	return strings.Contains(fmt.Sprint(v.Status().Problems), text)
}

func kindsByName(lines []string) map[string]string {
	kinds := map[string]string{}
	for _, line := range lines {
		name, kind, _ := strings.Cut(line, " ")
		kinds[name] = kind
	}
	return kinds
}
