package undo

import (
	"cmp"
	"errors"
	"math"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// A stage is a directory beside the segments, numbered downwards from the top by peer.
// It has "data", with new bytes and xattrs for files that exist; "plan", with the images
// that the tree is to match; "reserve", which makes room for taking a batch back; and
// the new files, under names that the receiver chooses.
const (
	planName    = "plan"
	reserveName = "reserve"
)

func stageOf(peer PeerID) segmentID { return math.MaxUint32 - segmentID(peer) }

// Stage holds a batch from a peer until it is whole. New files outlast it, so that a
// batch which was cut off need not be sent again.
type Stage struct {
	undo    *Undo
	peer    PeerID
	segment segment
	left    map[string]bool       // by an earlier batch
	files   map[format.FID]string // of this one
}

// Spec is all of a file but its contents.
type Spec struct {
	Attributes
	Xattrs tree.Xattrs
	Target string
	Device uint64
}

// Impose gives an open file, which is as st says, this size and these attributes.
func (spec *Spec) Impose(fd int, st *unix.Stat_t, mayHaveXattrs bool) error {
	if spec.Kind() == unix.S_IFREG && st.Size != spec.Size {
		if err := unix.Ftruncate(fd, spec.Size); err != nil {
			return err
		}
	}
	changed := format.ChangedMode
	if st.Uid != spec.Owner || st.Gid != spec.Group {
		changed |= format.ChangedOwner
	}
	return restoreAttributes(fd, spec.Attributes, changed, spec.Xattrs, len(spec.Xattrs) > 0 || mayHaveXattrs)
}

// OpenStage opens a peer's stage.
func (u *Undo) OpenStage(peer PeerID) (_ *Stage, err error) {
	s := &Stage{undo: u, peer: peer, segment: segment{ID: stageOf(peer)}, left: map[string]bool{}, files: map[format.FID]string{}}
	u.mu.Lock()
	if err = u.openDir(); u.Applying != nil && u.Applying.Peer == peer {
		err = errTorn
	}
	u.mu.Unlock()
	if err == nil {
		err = u.openSegment(&s.segment)
	}
	if err == nil {
		err = eachName(s.dirFD(), ".", func(dir int, name string) error {
			var st unix.Stat_t
			if unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR {
				return removeAll(dir, name) // What is nested in it could not be found again.
			}
			s.left[name] = true
			return nil
		})
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Stage) dirFD() int { return int(s.segment.dir.Fd()) }

// Close leaves the new files for the next batch.
func (s *Stage) Close() { s.segment.close() }

// DiscardStage frees all that is staged for a peer, unless a batch that is half applied needs it.
func (u *Undo) DiscardStage(peer PeerID) error {
	u.mu.Lock()
	keep := u.dir == nil || (u.Applying != nil && u.Applying.Peer == peer)
	u.mu.Unlock()
	if keep {
		return nil
	}
	return removeAll(u.dirFD(), stageOf(peer).name())
}

// Has reports whether an earlier batch has left a file under a name.
func (s *Stage) Has(name string) bool { return s.left[name] }

// Left opens the regular file that an earlier batch has left under a name, or returns nil.
func (s *Stage) Left(name string) *os.File {
	var st unix.Stat_t
	if !s.left[name] || unix.Fstatat(s.dirFD(), name, &st, unix.AT_SYMLINK_NOFOLLOW) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil
	}
	file, _ := openAt(s.dirFD(), name, unix.O_RDWR|unix.O_NOATIME) // Then it is made again.
	return file
}

// Make makes a new file, and opens it: a regular one for writing. Finish must follow.
func (s *Stage) Make(name string, spec *Spec) (*os.File, error) {
	if s.left[name] {
		if err := removeAll(s.dirFD(), name); err != nil {
			return nil, err
		}
	}
	return spec.Make(s.dirFD(), name)
}

// Make makes a file of this kind that only root can use, and opens it: a regular one for writing.
func (spec *Spec) Make(dir int, name string) (_ *os.File, err error) {
	switch spec.Kind() {
	case unix.S_IFREG:
		return openAt(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	case unix.S_IFDIR:
		err = unix.Mkdirat(dir, name, 0o700)
	case unix.S_IFLNK:
		err = unix.Symlinkat(spec.Target, dir, name)
	default:
		err = unix.Mknodat(dir, name, spec.Kind(), int(spec.Device))
	}
	if err != nil {
		return nil, err
	}
	return openAt(dir, name, unix.O_PATH)
}

// Finish gives a new file its size and attributes, and closes it.
func (s *Stage) Finish(name string, file *os.File, spec *Spec) (format.FID, error) {
	fd := int(file.Fd())
	f, err := s.undo.cfg.Tree.StatAt(fd, "")
	if err == nil {
		err = spec.Impose(fd, &f.Stat_t, s.left[name]) // A new file inherits no xattrs from the stage.
	}
	s.files[f.FID] = name
	return f.FID, cmp.Or(err, file.Close())
}

// Patch is new bytes, or a new hole, for a file that exists.
type Patch struct{ extent }

// Put keeps a run for a file that exists.
func (s *Stage) Put(run Run) (Patch, error) {
	p := Patch{extent{run.Start, run.End - run.Start, hole}}
	if run.Data == nil {
		return p, nil
	}
	p.Saved = s.segment.allot(p.Length)
	_, err := s.segment.data.WriteAt(run.Data, p.Saved)
	return p, err
}

// Room refuses quickly what the disk cannot take.
func (s *Stage) Room(bytes int64) error {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(s.dirFD(), &fs); err != nil || fs.Blocks == 0 || int64(fs.Bfree)*fs.Frsize >= bytes {
		return err
	}
	return format.Errorf(syscall.ENOSPC, "the next batch needs %d bytes, and %d are free", bytes, int64(fs.Bfree)*fs.Frsize)
}

// keep makes the plan durable, and sets room aside.
func (s *Stage) keep(plan []byte) error {
	const leastReserve = 256 << 10
	file, err := openAt(s.dirFD(), planName, unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC)
	if err != nil {
		return err
	}
	defer file.Close()
	reserve, err := openAt(s.dirFD(), reserveName, unix.O_WRONLY|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer reserve.Close()
	if _, err = file.Write(plan); err != nil {
		return err
	}
	if err := tree.Fallocate(int(reserve.Fd()), 0, 0, leastReserve+4*int64(len(plan))); err != nil {
		return err
	}
	return errors.Join(file.Sync(), s.segment.data.Sync(), s.segment.dir.Sync())
}
