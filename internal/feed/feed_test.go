package feed

import (
	"errors"
	"io"
	"os"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog/memfs"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// volume is feeds on a log in memory. Its tree has no directory, which entries that change no
// name do not need.
type volume struct {
	t        *testing.T
	db       *store.Store
	log      *changelog.Log
	sets     *fileset.Registry
	feeds    *Registry
	timedOut chan string // the names of the feeds that have been destroyed for that
}

type quietCapture struct{}

func (quietCapture) Flush() error { return nil }

// withVolume runs a test on a clock that jumps ahead whenever everything waits.
func withVolume(t *testing.T, test func(v *volume)) {
	synctest.Test(t, func(t *testing.T) {
		v := &volume{t: t, timedOut: make(chan string, 1)}
		dir, err := os.Open(t.TempDir())
		v.check(err)
		defer dir.Close()
		v.db, err = store.Open(int(dir.Fd()), false)
		v.check(err)
		defer v.db.Close()
		files := &tree.Tree{Dir: "/volume"}
		v.log, err = changelog.Open(changelog.Config{FS: memfs.New(), Tree: files, MaxLog: 2 << 20, Notify: func(string) {}})
		v.check(err)
		v.sets, err = fileset.Load(v.db, files, "volume")
		v.check(err)
		v.feeds = v.load()
		v.check(v.log.Recover(nil, changelog.Circumstances{}))
		v.log.Start(quietCapture{})
		defer v.log.Stop()
		v.feeds.Start(func(f *Feed, _ string) {
			v.check(v.feeds.Erase(f))
			v.feeds.Uninstall(f)
			v.timedOut <- f.Name
		})
		defer v.feeds.Stop()
		test(v)
	})
}

func (v *volume) check(err error) {
	v.t.Helper()
	if err != nil {
		v.t.Fatal(err)
	}
}

// load returns the feeds as the next start would have them.
func (v *volume) load() *Registry {
	feeds, err := Load(v.db, v.log, v.sets)
	v.check(err)
	return feeds
}

func (v *volume) request(p format.Policy) *Request {
	p.Mask = format.MaskAttrib
	return &Request{Set: v.sets.ByID(0), SetName: "all", Policy: p}
}

func (v *volume) newFeed(p format.Policy) *Feed {
	req := v.request(p)
	_, err := v.feeds.Plan(req)
	v.check(err)
	f, err := v.feeds.Store(req)
	v.check(err)
	v.check(v.log.Redefine(func() error {
		v.feeds.Install(f)
		return v.log.Add(f.Consumer)
	}))
	return f
}

func (v *volume) newUser() *Feed {
	const records = ^format.RecordMask(0)
	req := v.request(format.Policy{})
	number, err := v.feeds.PlanUser(req, records)
	v.check(err)
	u, err := v.feeds.ReserveUser(req, records, number)
	v.check(err)
	v.check(v.log.Redefine(func() error { return v.feeds.StartUser(u) }))
	f, err := v.feeds.StoreUser(u)
	v.check(err)
	return f
}

// chmod commits an entry for each of these inodes.
func (v *volume) chmod(inodes ...uint64) {
	for _, inode := range inodes {
		e := format.Entry{Type: format.TypeAttrib, Changed: format.ChangedMode, FID: format.FID{Seq: inode}, Path: "/volume/f"}
		v.check(v.log.Finish(changelog.Step{Event: &changelog.Event{Entry: e}}))
	}
	v.check(v.log.Commit())
}

func (v *volume) open(f *Feed) *Session {
	s, err := f.Open()
	v.check(err)
	return s
}

// wantRead reads all that there is, and compares the inodes. That of an admin entry is 0.
func (v *volume) wantRead(s *Session, want ...uint64) {
	v.t.Helper()
	buf := make([]byte, format.MaxEntrySize)
	n, _, err := s.Read(buf)
	if !errors.Is(err, syscall.EAGAIN) {
		v.check(err)
	}
	var got []uint64
	for rest := buf[:n]; len(rest) > 0; {
		var raw format.Raw
		raw, rest, err = format.Split(rest)
		v.check(err)
		var e format.Entry
		v.check(raw.Decode(&e))
		got = append(got, e.FID.Seq)
	}
	if !slices.Equal(got, want) {
		v.t.Fatalf("read %v, want %v", got, want)
	}
}

func (v *volume) wantAborted(f *Feed, want bool) {
	v.t.Helper()
	if status := f.Status(); status.Aborted != want {
		v.t.Fatalf("aborted is not %v: %+v", want, status)
	}
}

func (v *volume) wantErrno(what string, err error, want syscall.Errno) {
	v.t.Helper()
	if !errors.Is(err, want) {
		v.t.Errorf("%s gave %v, want %v", what, err, want)
	}
}

func TestOnlyAnAcknowledgementConsumes(t *testing.T) {
	withVolume(t, func(v *volume) {
		f := v.newFeed(format.Policy{})
		v.chmod(1, 2, 3)
		s := v.open(f)
		_, err := f.Open()
		v.wantErrno("a second reader", err, syscall.EBUSY)
		v.wantErrno("acknowledging what is unread", s.Ack(1), syscall.EINVAL)
		v.wantRead(s, 1, 2, 3)
		v.check(s.Ack(1))
		s.Close()
		v.wantRead(v.open(f), 2, 3)
	})
}

func TestWithoutAReaderTheAbortSizeAppliesAtOnce(t *testing.T) {
	withVolume(t, func(v *volume) {
		f := v.newFeed(format.Policy{AbortSize: 2})
		other := v.newFeed(format.Policy{})
		v.chmod(1, 2)
		v.wantAborted(f, false)
		v.chmod(3, 4)
		v.wantAborted(f, true)
		v.wantRead(v.open(f), 1, 2, 3, 0)
		v.wantRead(v.open(other), 1, 2, 3, 4)
	})
}

func TestAReaderHasTimeToTakeABurst(t *testing.T) {
	withVolume(t, func(v *volume) {
		f := v.newFeed(format.Policy{AbortSize: 2})
		s := v.open(f)
		v.chmod(1, 2, 3, 4)
		time.Sleep(burstGrace - time.Second)
		v.wantRead(s, 1, 2, 3, 4)
		v.check(s.Ack(4))
		v.chmod(5, 6, 7)
		time.Sleep(burstGrace - time.Second)
		v.wantAborted(f, false)
		time.Sleep(2 * time.Second)
		v.wantAborted(f, true)
	})
}

func TestAnExpectedReaderCountsAsAttachedForAWhile(t *testing.T) {
	withVolume(t, func(v *volume) {
		f := v.newFeed(format.Policy{AbortSize: 2})
		f.ExpectReader()
		v.chmod(1, 2, 3)
		v.wantAborted(f, false)
		time.Sleep(burstGrace + time.Second)
		v.chmod(4)
		v.wantAborted(f, true)
	})
}

func TestEntriesExpireOneByOne(t *testing.T) {
	withVolume(t, func(v *volume) {
		f := v.newFeed(format.Policy{EntryTimeout: time.Minute})
		v.chmod(1, 2)
		time.Sleep(30 * time.Second)
		v.chmod(3)
		time.Sleep(31 * time.Second)
		if status := f.Status(); status.Expired != 2 || status.Pending() != 1 {
			v.t.Errorf("the feed is at %+v", status)
		}
		v.wantRead(v.open(f), 3)
	})
}

func TestTheAbortTimeoutCountsFromTheLastSignOfLife(t *testing.T) {
	withVolume(t, func(v *volume) {
		f := v.newFeed(format.Policy{AbortTimeout: time.Minute})
		time.Sleep(time.Hour) // Nothing is pending.
		s := v.open(f)
		v.chmod(1, 2)
		time.Sleep(50 * time.Second)
		v.wantRead(s, 1, 2)
		v.check(s.Ack(1))
		acknowledged := time.Now()
		<-v.timedOut
		if waited := time.Since(acknowledged); waited != time.Minute {
			v.t.Errorf("the feed was destroyed %v after its last acknowledgement", waited)
		}
		if _, _, err := s.Read(make([]byte, format.MaxEntrySize)); !errors.Is(err, io.EOF) {
			v.t.Errorf("its reader got %v", err)
		}
	})
}

func TestTheRateLimitDropsOnlyConsecutiveRepeats(t *testing.T) {
	withVolume(t, func(v *volume) {
		limited := v.newFeed(format.Policy{RateLimit: true})
		other := v.newFeed(format.Policy{})
		v.chmod(1, 1, 1, 2, 1)
		v.wantRead(v.open(limited), 1, 2, 1)
		v.wantRead(v.open(other), 1, 1, 1, 2, 1)
	})
}

func TestFeedsAreNamedAfterTheirFileset(t *testing.T) {
	withVolume(t, func(v *volume) {
		first := v.newFeed(format.Policy{})
		if second := v.newFeed(format.Policy{}); first.Name != "all" || second.Name != "all_01" {
			v.t.Errorf("the names are %s and %s", first.Name, second.Name)
		}
		req := v.request(format.Policy{})
		req.Name = "all"
		_, err := v.feeds.Plan(req)
		v.wantErrno("a name that is taken", err, syscall.EEXIST)
		req.IfNotExists = true
		if existing, err := v.feeds.Plan(req); existing != first {
			v.t.Errorf("the feed was not found: %v", err)
		}
	})
}

func TestAnErasedFeedRecordsUntilItIsUninstalled(t *testing.T) {
	withVolume(t, func(v *volume) {
		f := v.newFeed(format.Policy{})
		v.check(v.feeds.Erase(f))
		_, err := v.load().Get(f.Name)
		v.wantErrno("the next start", err, syscall.ENOENT)
		v.chmod(1)
		v.wantRead(v.open(f), 1)
		v.feeds.Uninstall(f)
		_, err = v.feeds.Get(f.Name)
		v.wantErrno("this run", err, syscall.ENOENT)
	})
}

func TestTheChangelogsIndexOutlastsItsUsers(t *testing.T) {
	withVolume(t, func(v *volume) {
		first := v.newUser()
		v.chmod(1, 2)
		v.check(v.feeds.Erase(first))
		v.chmod(3)
		v.feeds.Uninstall(first)
		v.check(v.feeds.KeepIndex(first))
		second := v.newUser()
		if status := second.Status(); second.Name != "cl2" || status.Last != 3 || status.Pending() != 0 {
			v.t.Errorf("the next user is %s, at %+v", second.Name, status)
		}
	})
}
