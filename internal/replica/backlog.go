package replica

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// backlog is the changes that the other side has yet to confirm. They are read from the log only
// when someone asks, and from where the last reading stopped.
type backlog struct {
	cursors *cursor.Table
	tree    *tree.Tree
	peer    journal.PeerID

	// mu guards reader, and is held while the changes are read and used.
	mu     lockorder.Mutex[lockorder.Backlog]
	reader *cursor.ChangeReader // nil until someone asks
}

// reset drops what has been read, as the other side has confirmed some of it.
func (b *backlog) reset() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reader = nil
}

// read calls use with the changes up to now. No two such calls run at once.
func (b *backlog) read(use func(*snapshot.Changes)) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.reader == nil {
		confirmed := b.cursors.Follower(b.peer).Confirmed
		b.reader = b.cursors.ChangesSince(b.peer, confirmed)
	}
	if err := b.reader.ReadAll(); err != nil {
		b.reader = nil
		return err
	}
	use(b.reader.Changes)
	return nil
}

// unsent sums up the net effect of a holder's backlog.
func (b *backlog) unsent() permit.Unsent {
	t := tally{tree: b.tree, bytes: map[format.FID]int64{}}
	_ = b.read(func(changes *snapshot.Changes) { // Status tells of a damaged log.
		t.addNewFiles(changes)
		t.addChangedFiles(changes)
		t.addChangedNames(changes)
	})
	sum := permit.Unsent{Files: uint64(len(t.bytes))}
	for _, bytes := range t.bytes {
		sum.Bytes += uint64(bytes)
	}
	return sum
}

func unsentMessage(sum permit.Unsent) *rpc.Unsent {
	return &rpc.Unsent{Files: sum.Files, Bytes: sum.Bytes}
}

// tally has the bytes to send for each file that has changed. A file counts as it was first added.
type tally struct {
	tree  *tree.Tree
	bytes map[format.FID]int64
}

func (t *tally) add(fid format.FID, bytes int64) {
	if _, counted := t.bytes[fid]; !counted {
		t.bytes[fid] = bytes
	}
}

func (t *tally) addNewFiles(changes *snapshot.Changes) {
	for link, change := range changes.Names {
		now, err := t.tree.StatLink(link)
		if err != nil || now.Mode&unix.S_IFMT != unix.S_IFREG {
			continue
		}
		if change.Created || isBorn(changes, now.FID) {
			t.add(now.FID, now.Size)
		}
	}
}

func (t *tally) addChangedFiles(changes *snapshot.Changes) {
	for fid, change := range changes.Files {
		if !change.Own {
			continue
		}
		f, err := t.tree.Stat(fid)
		if err != nil || f.Nlink == 0 {
			continue
		}
		var bytes int64
		for _, r := range change.Data(f.Size) {
			bytes += r.End - r.Start
		}
		t.add(fid, bytes)
	}
}

// addChangedNames adds the files that have got or lost a name, but none that came and went.
func (t *tally) addChangedNames(changes *snapshot.Changes) {
	for link, change := range changes.Names {
		now, _ := t.tree.StatLink(link) // The name may be free.
		if now.FID == change.Was {
			continue
		}
		if !now.FID.IsZero() {
			t.add(now.FID, 0)
		}
		if !change.Was.IsZero() && !isBorn(changes, change.Was) {
			t.add(change.Was, 0)
		}
	}
}

func isBorn(changes *snapshot.Changes, fid format.FID) bool {
	change := changes.Files[fid]
	return change != nil && change.Born
}
