package llog_test

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/llog/memfs"
)

// skipFillers returns the address of the next real record, or 0 at the end.
func skipFillers(t *testing.T, step func() (llog.Record, error)) llog.Address {
	t.Helper()
	for {
		r, err := step()
		if errors.Is(err, io.EOF) {
			return 0
		}
		must(t, err)
		if r.Body != nil {
			return r.Address
		}
	}
}

func TestCursorTurnsAndSeeks(t *testing.T) {
	seeded(t, 1, func(t *testing.T, r *rand.Rand) {
		_, c, all := filled(t, 5, 8, 8192)
		must(t, errors.Join(c.Cancel(1, between(1, 3)), c.Cancel(2, between(3, 6)), c.Cancel(4, between(5, 8))))
		must(t, errors.Join(c.Drop([]llog.LogID{3}), c.Roll(llog.NeedOrdinary)))
		kept := slices.Concat(all[3:10], all[14:16], all[24:28], all[32:])
		wantRecords(t, c, kept)
		cur := c.Cursor(0)
		at := 0
		for range 1500 {
			var got, want llog.Address
			switch r.IntN(5) {
			case 0:
				pos := llog.MakeAddress(llog.LogID(r.IntN(8)), r.Uint32N(11))
				cur.Seek(pos)
				at, _ = slices.BinarySearch(kept, pos)
			case 1, 2:
				got = skipFillers(t, cur.Next)
				if at < len(kept) {
					want = kept[at]
					at++
				}
			default:
				got = skipFillers(t, cur.Prev)
				if at > 0 {
					want = kept[at-1]
					at--
				}
			}
			if got != want {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}

func TestCursorFollowsAppends(t *testing.T) {
	c := open(t, memfs.New(), llog.Options{LogSize: llog.HeaderSize + 200})
	cur := c.Cursor(c.End())
	for n := range 6 {
		added := add(t, c, n, 64)
		wantEqual(t, "new records", addressesOf(drain(t, cur.Next)), added)
	}
}

func TestCursorInAChangedLog(t *testing.T) {
	// The records are larger than what a cursor reads ahead.
	_, c, all := filled(t, 3, 4, 160<<10)
	forth := c.Cursor(all[1])
	back := c.Cursor(all[7])
	wantEqual(t, "first steps", []llog.Address{skipFillers(t, forth.Next), skipFillers(t, back.Prev)},
		[]llog.Address{all[1], all[6]})
	must(t, errors.Join(c.Cancel(1, between(1, 3)), c.Drop([]llog.LogID{2})))
	wantEqual(t, "forwards", addressesOf(drain(t, forth.Next)), slices.Concat(all[3:4], all[8:]))
	wantEqual(t, "backwards", addressesOf(drain(t, back.Prev)), all[3:4])
}

func TestCursorNeverReturnsAVoidedRecord(t *testing.T) {
	_, c, all := filled(t, 1, 3, 64)
	forth := c.Cursor(0)
	back := c.Cursor(c.End())
	skipFillers(t, forth.Next)
	skipFillers(t, back.Prev)
	must(t, c.Void(forwards(t, c)[1:2]))
	wantEqual(t, "forwards", addressesOf(drain(t, forth.Next)), all[2:])
	wantEqual(t, "backwards", addressesOf(drain(t, back.Prev)), all[:1])
}

// Every eighth record stays, and readers and checks must find just that while
// the others are appended, voided and punched around them.
func TestConcurrentUse(t *testing.T) {
	t.Parallel()
	const records = 320
	m := memfs.New()
	c := open(t, m, llog.Options{LogSize: 100 << 10})
	stays := func(r llog.Record) bool { return r.Body != nil && serialOf(r)%8 == 0 && serialOf(r)/80 != 1 }
	var done atomic.Bool
	var others sync.WaitGroup
	repeat := func(work func() error) {
		others.Go(func() {
			for last := false; !last; {
				last = done.Load()
				if err := work(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	walk := func(step func() (llog.Record, error), visit func(llog.Record)) error {
		for {
			r, err := step()
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			if stays(r) {
				visit(r)
			}
		}
	}
	var seen, want []int
	tail := c.Cursor(0)
	repeat(func() error { return walk(tail.Next, func(r llog.Record) { seen = append(seen, serialOf(r)) }) })
	repeat(func() error {
		later := -1
		return walk(c.Cursor(c.End()).Prev, func(r llog.Record) {
			if later >= 0 && serialOf(r) != later-8 && later != 160 {
				t.Errorf("going back, %d follows %d", serialOf(r), later)
			}
			later = serialOf(r)
		})
	})
	repeat(c.Sync)
	repeat(func() error {
		damage, err := c.Check(t.Context(), nil)
		if len(damage) > 0 {
			return &damage[0]
		}
		return err
	})
	defer func() {
		done.Store(true)
		others.Wait()
		wantEqual(t, "records seen", seen, want)
	}()
	swept := make(chan llog.Address, records)
	others.Go(func() {
		for address := range swept {
			r, err := c.Cursor(address).Next()
			if err == nil && !stays(r) {
				err = c.Void([]llog.Record{r})
			}
			if err = errors.Join(err, c.Cancel(address.Log()-1, func(r llog.Record) bool { return !stays(r) })); err != nil {
				t.Error(err)
			}
		}
	})
	defer close(swept)
	for i := range records {
		address, err := c.Append(batchOf(body(i, 4096)), llog.NeedOrdinary)
		must(t, err)
		if stays(llog.Record{Body: body(i, 32)}) {
			want = append(want, i)
		} else if i%10 == 1 {
			swept <- address
		}
		if i%8 == 0 {
			must(t, c.Sync()) // Waits for the syncing goroutine, which lets the others run.
		}
	}
}
