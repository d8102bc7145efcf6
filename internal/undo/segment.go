package undo

// What undo holds outside the log is in segments, each a run of whole epochs and a
// directory named by its number. That has the file "data", with old bytes and xattrs,
// and the parked files under their FIDs. Space is given back a segment at a time.

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	dataName  = "data"
	blockSize = 4096
	// A segment ends when it has this share of a fileset's limits, or these amounts.
	segmentShare   = 16
	segmentAge     = time.Hour
	segmentBytes   = 256 << 20
	segmentRecords = 4 << 20
)

// transit stands among the filesets for the views, and for a batch that is being applied.
const transit fileset.ID = math.MaxUint32

type segmentID uint32

func (id segmentID) name() string { return strconv.FormatUint(uint64(id), 10) }

func parkedName(fid format.FID) string { return fmt.Sprintf("%x.%x", fid.Seq, fid.OID) }

type segment struct {
	ID      segmentID            `json:"id"`
	First   llog.Address         `json:"first"` // not after its first record
	Began   format.Time          `json:"began"`
	End     Boundary             `json:"end"`     // its last epoch and operation
	Bytes   map[fileset.ID]int64 `json:"bytes"`   // of the filesets that still need it
	Records int64                `json:"records"` // bytes in the log

	dir, data *os.File // open once it has been the current one
	size      atomic.Int64
}

func (s *segment) close() {
	s.dir.Close()
	s.data.Close()
}

// allot sets space in the data file aside.
func (s *segment) allot(length int64) int64 {
	length = (length + blockSize - 1) &^ (blockSize - 1)
	return s.size.Add(length) - length
}

func (s *segment) putXattrs(xattrs tree.Xattrs) (extent, error) {
	if len(xattrs) == 0 {
		return extent{}, nil
	}
	b := xattrs.Append(nil)
	saved := extent{Length: int64(len(b)), Saved: s.allot(int64(len(b)))}
	_, err := s.data.WriteAt(b, saved.Saved)
	return saved, err
}

func (s *segment) account(r *record, encoded int) {
	s.End = Boundary{r.epoch, max(r.Time, s.End.Time)}
	s.Records += int64(encoded)
	for _, id := range r.sets {
		s.Bytes[id] += r.Bytes + int64(encoded)
	}
}

func (u *Undo) dirFD() int { return int(u.dir.Fd()) }

func openAt(dir int, name string, flags int) (*os.File, error) {
	fd, err := unix.Openat(dir, name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, &os.PathError{Op: "open undo", Path: name, Err: err}
	}
	return os.NewFile(uintptr(fd), name), nil
}

// full reports whether a segment should end. It needs mu.
func (u *Undo) full(s *segment, now format.Time) bool {
	age := time.Duration(now - s.Began)
	if age > segmentAge || s.Bytes[transit] > segmentBytes || s.Records > min(segmentRecords, u.cfg.MaxRecords/segmentShare) {
		return true
	}
	return slices.ContainsFunc(u.Covers, func(c *cover) bool {
		bytes, l := s.Bytes[c.Set], c.Limits
		return bytes > segmentBytes || (l.MaxSize > 0 && bytes > l.MaxSize/segmentShare) ||
			(l.Keep > 0 && bytes > 0 && age > l.Keep/segmentShare)
	})
}

// segmentFor returns the segment for an operation that is beginning. It needs mu.
func (u *Undo) segmentFor(now format.Time) (*segment, error) {
	if u.current != nil && u.Unsynced && !u.full(u.current, now) {
		return u.current, nil
	}
	segments, was := u.Segments, u.current
	if was == nil || u.full(was, now) {
		s, err := u.newSegment(now)
		if err != nil {
			return nil, err
		}
		u.current, u.Segments = s, append(slices.Clip(segments), s)
	}
	u.Unsynced = true
	if err := u.save(); err != nil {
		if u.current != was {
			u.current.close()
		}
		u.Segments, u.current, u.Unsynced = segments, nil, false
		return nil, err
	}
	u.stir()
	return u.current, nil
}

func (u *Undo) newSegment(now format.Time) (*segment, error) {
	u.LastSegment++
	s := &segment{ID: u.LastSegment, Began: now, Bytes: map[fileset.ID]int64{}}
	s.End = u.boundary()
	s.First = u.cfg.Log.Catalog().End()
	return s, u.openSegment(s)
}

func (u *Undo) openSegment(s *segment) (err error) {
	if err := unix.Mkdirat(u.dirFD(), s.ID.name(), 0o700); err != nil && !os.IsExist(err) {
		return err
	}
	if s.dir, err = openAt(u.dirFD(), s.ID.name(), unix.O_RDONLY|unix.O_DIRECTORY); err == nil {
		s.data, err = openAt(int(s.dir.Fd()), dataName, unix.O_RDWR|unix.O_CREAT|unix.O_TRUNC)
	}
	if err == nil && u.cfg.Sync {
		err = errors.Join(s.dir.Sync(), u.dir.Sync())
	}
	if err != nil {
		s.close()
	}
	return err
}

// parkedIn returns the segment that holds a deleted file, or 0.
func (u *Undo) parkedIn(fid format.FID) segmentID {
	for _, id := range *u.listed.Load() {
		var st unix.Stat_t
		if unix.Fstatat(u.dirFD(), parkedPath(id, fid), &st, unix.AT_SYMLINK_NOFOLLOW) == nil {
			return id
		}
	}
	return 0
}

func parkedPath(id segmentID, fid format.FID) string { return id.name() + "/" + parkedName(fid) }

// removeUnlisted deletes the directories of segments that the state no longer has.
func (u *Undo) removeUnlisted() error {
	u.mu.Lock()
	listed, last := *u.listed.Load(), u.LastSegment
	u.mu.Unlock()
	return eachName(u.dirFD(), ".", func(_ int, name string) error {
		id, err := strconv.ParseUint(name, 10, 32)
		if err != nil || segmentID(id) > last || slices.Contains(listed, segmentID(id)) {
			return nil
		}
		return removeAll(u.dirFD(), name)
	})
}

func eachName(parent int, name string, visit func(dir int, name string) error) error {
	dir, err := openAt(parent, name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	for {
		names, err := dir.Readdirnames(1024)
		if errors.Is(err, io.EOF) {
			return nil
		}
		for i := 0; err == nil && i < len(names); i++ {
			err = visit(int(dir.Fd()), names[i])
		}
		if err != nil {
			return err
		}
	}
}

func removeAll(parent int, name string) error {
	err := unix.Unlinkat(parent, name, 0)
	if err == unix.EISDIR {
		if err = unix.Unlinkat(parent, name, unix.AT_REMOVEDIR); err == unix.ENOTEMPTY {
			if err := eachName(parent, name, removeAll); err != nil {
				return err
			}
			err = unix.Unlinkat(parent, name, unix.AT_REMOVEDIR)
		}
	}
	if os.IsNotExist(err) {
		return nil
	}
	return err
}

func (u *Undo) openData(id segmentID) (*os.File, error) {
	return openAt(u.dirFD(), id.name()+"/"+dataName, unix.O_RDONLY)
}

func (u *Undo) readSaved(id segmentID, b []byte, offset int64) error {
	data, err := u.openData(id)
	if err != nil {
		return err
	}
	defer data.Close()
	_, err = data.ReadAt(b, offset)
	return err
}

func (u *Undo) savedXattrs(p *piece) (tree.Xattrs, error) {
	if p.Length == 0 {
		return nil, nil
	}
	saved := make([]byte, p.Length)
	if err := u.readSaved(p.segment, saved, p.Saved); err != nil {
		return nil, err
	}
	return tree.DecodeXattrs(saved)
}
