package restore

import (
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Batch is the state that another volume wants a part of this tree to have.
type Batch struct {
	To    journal.Position
	Names map[tree.Link]Target
	// Listed are the directories that are to have no other names.
	Listed []format.FID
	Files  map[format.FID]*FileTarget
	// Holds reports whether the batch may change a file of the tree, or the names in it.
	Holds func(format.FID, tree.Place) bool
	// Since, unless it is 0, makes a conflict of all that has been changed here after it.
	Since format.Time
}

// Target says which file is to have a name.
type Target struct {
	// FID is zero if the name is to be free.
	FID format.FID
	// Was is the file that the sender took the name from. It is known only if Logged.
	Was    format.FID
	Logged bool
	By     journal.Origin
}

// FileTarget is how a file is to be.
type FileTarget struct {
	Spec
	// Link is a name that the file is to have. It is zero for the top.
	Link    tree.Link
	Patches []Patch
	// Own and Finished are as in a snapshot.FileChange.
	Own, Finished bool
	By            journal.Origin
}

var (
	// ErrConflict says that both sides have changed the same file.
	ErrConflict = errors.New("was changed on both sides")
	// ErrMisfit says that a batch does not describe a tree, given the one that is here.
	ErrMisfit = format.Errorf(syscall.EPROTO, "the batch does not fit the tree")
)

// Differences returns what applying a batch would change.
func (s *Stage) Differences(b *Batch) ([]Difference, error) {
	p, _, err := s.fit(b)
	if err != nil {
		return nil, err
	}
	return s.restorer.Differences(p)
}

// Keep returns the plan of a batch, and makes it durable for ReadPlan. Nothing else may change
// the tree until the plan is carried out.
func (s *Stage) Keep(b *Batch) (*Plan, error) {
	p, images, err := s.fit(b)
	if err != nil {
		return nil, err
	}
	return p, s.keep(images)
}

// ReadPlan plans what is left to do of the batch that a peer's stage has kept.
func (r *Restorer) ReadPlan(peer journal.PeerID) (*Plan, error) {
	j := r.journal
	stage := stageOf(peer)
	file, err := journal.OpenAt(j.Dir.FD(), stage.Path(planName), unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	images, err := io.ReadAll(file)
	if err != nil {
		return nil, err
	}
	h, err := decodeImages(images)
	if err != nil {
		return nil, err
	}
	// The interrupted run may have put any name's file aside, and those names are to be free.
	for _, link := range slices.Collect(maps.Keys(h.Names)) {
		h.Names[asideOf(link, h.At)] = &snapshot.NameHistory{By: h.Names[link].By}
	}

	staged := map[format.FID]string{}
	err = journal.EachName(j.Dir.FD(), stage.Name(), func(dir int, name string) error {
		fid, err := j.Tree.FIDAt(dir, name)
		staged[fid] = name
		return err
	})
	if err != nil {
		return nil, err
	}
	return planBatch(snapshot.NewLayout(snapshot.PresentOf(j.Tree), h), staged)
}

func appendImages(b []byte, r *journal.Record) []byte {
	encoded := r.Encode()
	return append(binary.LittleEndian.AppendUint32(b, uint32(len(encoded))), encoded...)
}

func decodeImages(b []byte) (*snapshot.History, error) {
	h := snapshot.NewHistory(journal.Boundary{})
	for len(b) > 0 {
		// A record that is cut short fails to decode.
		var encoded []byte
		if len(b) >= 4 {
			length := int(binary.LittleEndian.Uint32(b))
			encoded = b[4:][:min(length, len(b)-4)]
		}
		r, err := journal.Decode(0, encoded)
		if err != nil {
			return nil, err
		}
		h.Add(r)
		b = b[4+len(encoded):]
	}
	return h, nil
}

// PlanTakeBack plans to undo the operations that a peer's batch has made since a position, and no others.
func (r *Restorer) PlanTakeBack(peer journal.PeerID, before journal.Position) (*Plan, error) {
	h := snapshot.NewHistory(before.Boundary)
	err := r.journal.ReadFrom(before.Address).ReadAll(func(record *journal.Record) error {
		if record.By.Via == peer {
			h.Add(record)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	l := snapshot.NewLayout(snapshot.PresentOf(r.journal.Tree), h)
	if err := addNested(l); err != nil {
		return nil, err
	}
	return planBatch(l, nil)
}
