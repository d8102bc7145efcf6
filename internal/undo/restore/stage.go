package restore

// A stage is a directory beside the segments, numbered downwards from the top by peer. It holds:
//
//	data      New bytes and xattrs for files that exist.
//	plan      The images that the tree is to match, each after its u32 length.
//	reserve   Space that makes room for taking the batch back.
//
// The new files are there too, under names that the receiver chooses.

import (
	"cmp"
	"errors"
	"math"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

const (
	planName     = "plan"
	reserveName  = "reserve"
	leastReserve = 256 << 10
)

func stageOf(peer journal.PeerID) journal.SegmentID { return math.MaxUint32 - journal.SegmentID(peer) }

// Stage holds a batch from a peer until it is whole. New files outlast it, so that a batch
// which was cut off need not be sent again.
type Stage struct {
	Peer journal.PeerID

	restorer *Restorer
	tree     *tree.Tree
	writer   *journal.Writer
	// left has the names that an earlier batch has left, and files those of this one's new files.
	left  map[string]bool
	files map[format.FID]string
}

// OpenStage opens a peer's stage. No batch of that peer may be half applied.
func (r *Restorer) OpenStage(peer journal.PeerID) (*Stage, error) {
	if err := r.journal.Dir.Open(); err != nil {
		return nil, err
	}
	writer, err := r.journal.Dir.NewWriter(stageOf(peer))
	if err != nil {
		return nil, err
	}
	s := &Stage{
		Peer:     peer,
		restorer: r,
		tree:     r.journal.Tree,
		writer:   writer,
		left:     map[string]bool{},
		files:    map[format.FID]string{},
	}
	err = journal.EachName(writer.DirFD(), ".", func(dir int, name string) error {
		if kindAt(dir, name) == unix.S_IFDIR {
			// What is nested in it could not be found again.
			return journal.RemoveAll(dir, name)
		}
		s.left[name] = true
		return nil
	})
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// DiscardStage frees all that is staged for a peer. No batch of that peer may be half applied.
func (r *Restorer) DiscardStage(peer journal.PeerID) error {
	if !r.journal.Dir.IsOpen() {
		return nil
	}
	return journal.RemoveAll(r.journal.Dir.FD(), stageOf(peer).Name())
}

// ReleaseReserve frees the space that Keep has set aside, if that has not been done.
func (r *Restorer) ReleaseReserve(peer journal.PeerID) {
	_ = unix.Unlinkat(r.journal.Dir.FD(), stageOf(peer).Path(reserveName), 0)
}

// kindAt returns the S_IFMT bits of a name's file, or 0 if they cannot be had.
func kindAt(dir int, name string) uint32 {
	var st unix.Stat_t
	if unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) != nil {
		return 0
	}
	return st.Mode & unix.S_IFMT
}

// Close leaves the new files for the next batch.
func (s *Stage) Close() { s.writer.Close() }

// Has reports whether an earlier batch has left a file under a name.
func (s *Stage) Has(name string) bool { return s.left[name] }

// Left opens the regular file that an earlier batch has left under a name, or returns nil.
func (s *Stage) Left(name string) *os.File {
	if !s.left[name] || kindAt(s.writer.DirFD(), name) != unix.S_IFREG {
		return nil
	}
	// After an error the file is made again.
	file, _ := journal.OpenAt(s.writer.DirFD(), name, unix.O_RDWR|unix.O_NOATIME)
	return file
}

// Make makes a new file, and opens it: a regular one for writing. Finish must follow.
func (s *Stage) Make(name string, spec *Spec) (*os.File, error) {
	if s.left[name] {
		if err := journal.RemoveAll(s.writer.DirFD(), name); err != nil {
			return nil, err
		}
	}
	return spec.Make(s.writer.DirFD(), name)
}

// Finish gives a new file its size and attributes, and closes it.
func (s *Stage) Finish(name string, file *os.File, spec *Spec) (format.FID, error) {
	fd := int(file.Fd())
	f, err := s.tree.StatAt(fd, "")
	if err == nil {
		// A new file inherits no xattrs from the stage.
		err = spec.Impose(fd, &f.Stat_t, s.left[name])
	}
	s.files[f.FID] = name
	return f.FID, cmp.Or(err, file.Close())
}

// Patch is new bytes, or a new hole, for a file that exists.
type Patch struct{ extent journal.Extent }

// Put keeps a run for a file that exists.
func (s *Stage) Put(run snapshot.Run) (Patch, error) {
	extent := journal.Extent{Offset: run.Start, Length: run.End - run.Start, Saved: journal.Hole}
	var err error
	if run.Data != nil {
		extent.Saved, err = s.writer.Put(run.Data)
	}
	return Patch{extent: extent}, err
}

// Room refuses quickly what the disk cannot take.
func (s *Stage) Room(bytes int64) error {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(s.writer.DirFD(), &fs); err != nil {
		return err
	}
	free := int64(fs.Bfree) * fs.Frsize
	if fs.Blocks == 0 || free >= bytes {
		return nil
	}
	return format.Errorf(syscall.ENOSPC, "the next batch needs %d bytes, and %d are free", bytes, free)
}

// keep makes the images of a plan durable, and sets room aside.
func (s *Stage) keep(images []byte) error {
	file, err := journal.OpenAt(s.writer.DirFD(), planName, unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC)
	if err != nil {
		return err
	}
	defer file.Close()
	reserve, err := journal.OpenAt(s.writer.DirFD(), reserveName, unix.O_WRONLY|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer reserve.Close()

	if _, err := file.Write(images); err != nil {
		return err
	}
	if err := tree.Fallocate(int(reserve.Fd()), 0, 0, leastReserve+4*int64(len(images))); err != nil {
		return err
	}
	return errors.Join(file.Sync(), s.writer.Sync())
}
