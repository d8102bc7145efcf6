package store

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestARepeatedNoticeHidesNoOther(t *testing.T) {
	s, _ := newScratch(t)
	db, err := Open(s.fd, false)
	s.must(err)
	defer db.Close()
	s.must(db.AddNotice("a gap"))
	for range keptNotices + 3 {
		s.must(db.AddNotice("undo was dropped"))
	}
	kept, err := db.Notices()
	s.must(err)
	if len(kept) != keptNotices || kept[0].Text != "a gap" {
		t.Errorf("kept %v", kept)
	}
}

func TestNotifyDoesNotWaitForACommit(t *testing.T) {
	s, _ := newScratch(t)
	db, err := Open(s.fd, false)
	s.must(err)
	s.must(db.Update(func(Tx) error { // A Notify that waited for this commit would never return.
		db.Notify("first")
		db.Notify("second")
		return nil
	}))
	s.must(db.Close())

	snap, err := Read(s.fd)
	s.must(err)
	if kept := notices.In(snap); len(kept) != 2 || kept[0].Text != "first" {
		t.Errorf("kept %v", kept)
	}
}

// refuseWrites makes the descriptor of the open database read-only, until it is allowed again.
func (s scratch) refuseWrites() (allow func()) {
	readOnly, err := os.Open(s.file)
	s.must(err)
	defer readOnly.Close()
	file, err := filepath.EvalSymlinks(s.file)
	s.must(err)
	for fd := range 1024 {
		if path, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", fd)); path != file || fd == int(readOnly.Fd()) {
			continue
		}
		writable, err := unix.Dup(fd)
		s.must(err)
		s.must(unix.Dup3(int(readOnly.Fd()), fd, unix.O_CLOEXEC))
		return func() {
			s.must(unix.Dup3(writable, fd, unix.O_CLOEXEC))
			s.must(unix.Close(writable))
		}
	}
	s.t.Fatal("the database is not open")
	return nil
}

func TestANoticeThatFindsNoRoomIsShownAndStoredLater(t *testing.T) {
	s, _ := newScratch(t)
	db, err := Open(s.fd, false)
	s.must(err)
	wantBoth := func() {
		t.Helper()
		kept, err := db.Notices()
		s.must(err)
		if len(kept) != 2 || kept[0].Text != "first" || kept[1].Text != "second" {
			t.Errorf("kept %v", kept)
		}
	}
	s.must(db.AddNotice("first"))
	allow := s.refuseWrites()
	if db.AddNotice("second") == nil {
		t.Error("the write was not refused")
	}
	wantBoth()
	allow()
	s.must(db.Close())

	db, err = Open(s.fd, true)
	s.must(err)
	defer db.Close()
	wantBoth()
}
