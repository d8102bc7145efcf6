package mount

import (
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/tree"
)

// lookupRefusals records each refused path search as one failed open. When a name that the
// kernel holds is refused, it drops the name and looks it up afresh, and that repeat is left out.
type lookupRefusals struct {
	log      *changelog.Log
	tree     *tree.Tree
	table    *nodes.Table
	events   *eventBuilder
	recorder *recorder

	mu       sync.Mutex        // guards the rest
	expected [16]refusedLookup // those that the kernel is about to repeat
	next     int
}

type refusedLookup struct {
	thread uint32
	dir    *nodes.Node
	text   string
	at     time.Time
}

func (l refusedLookup) repeats(earlier refusedLookup) bool {
	sameRequest := l.thread == earlier.thread && l.dir == earlier.dir && l.text == earlier.text
	return sameRequest && l.at.Sub(earlier.at) < time.Second
}

// refuse records a lookup's failure, and returns the error that the kernel is to get.
func (r *lookupRefusals) refuse(c fuse.Caller, dir *nodes.Node, dirFD int, text string, err error) error {
	f, statErr := r.tree.StatAt(dirFD, text)
	exists := statErr == nil
	mayBeCached := exists && errors.Is(err, syscall.EACCES)
	// Dropping a name detaches the mounts at and below it, which no user may cause.
	mustStay := mayBeCached && r.table.Find(f.FID) != nil && hasMounts(r.table.PlaceIn(dir, text).Path)
	if r.log.Wants(format.MaskErr) {
		willRepeat := mayBeCached && !mustStay && r.table.Uncache(f.FID, dir, text)
		if !r.isRepeat(refusedLookup{thread: c.Pid, dir: dir, text: text, at: time.Now()}, willRepeat) {
			r.log.BeginOperation()
			defer r.log.EndOperation()
			ev := r.events.inDir(format.TypeOpen, c, dir, text)
			if ev != nil && exists { // The file may be a fileset's member in its own right.
				ev.FID = f.FID
				ev.Mode = f.Mode & unix.S_IFMT
			}
			_ = r.recorder.refuse(ev, err)
		}
	}
	if mustStay {
		return syscall.ENOMEM // It is the one error, beside EINTR, after which the kernel keeps the name.
	}
	return err
}

func hasMounts(path string) bool {
	table, err := mounts.ReadTable()
	if err != nil {
		return false
	}
	_, mounted := table.Top(path)
	return mounted || len(table.Below(path)) > 0
}

// isRepeat reports whether a refusal was expected. If not, it can expect that one again.
func (r *lookupRefusals) isRepeat(now refusedLookup, willRepeat bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, earlier := range r.expected {
		if now.repeats(earlier) {
			r.expected[i] = refusedLookup{}
			return true
		}
	}
	if willRepeat {
		r.expected[r.next] = now
		r.next = (r.next + 1) % len(r.expected)
	}
	return false
}
