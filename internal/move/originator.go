package move

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const chunkSize = 1 << 20

// Move moves a file that is no directory, and returns the cookie of its two entries.
func (m *Mover) Move(ctx context.Context, req *rpc.MoveRequest, who format.Caller) (format.Cookie, error) {
	if m.mount == nil {
		return 0, ErrNeedsMount
	}
	_ = m.mount.Flush() // Its writer's close may be queued. Status tells of a full log.
	f, place, err := m.cfg.Tree.Resolve(string(req.GetSource()))
	if err == nil {
		err = cmp.Or(m.mayLeave(&f, place), format.CheckName("volume", req.GetVolume()))
	}
	if err != nil {
		return 0, err
	}
	to, err := dial(rpc.HomeOf(m.cfg.RuntimeDir, req.GetVolume()))
	if err != nil {
		return 0, err
	}
	defer to.close()
	there, err := to.Probe(ctx, &rpc.ProbeRequest{Destination: req.GetDestination(), NoReplace: req.GetNoReplace()})
	if err != nil {
		return 0, to.explain(err)
	}
	if there.GetUuid() == m.cfg.UUID {
		return 0, format.Errorf(syscall.EINVAL, "volume %s is this one, or a copy of it", format.Quote(req.GetVolume()))
	}
	d := &debt{Obligation: changelog.Obligation{Entry: format.Entry{
		Type: format.TypeRename, Event: begun, Cookie: format.Cookie(1 + rand.Uint64N(1<<62)), Caller: who, FID: f.FID, Mode: f.Mode,
		Path: string(req.GetDestination()), Parent: there.GetDir().Value(), OldPath: place.Path, OldParent: place.Parent(),
		Subject: there.GetUuid(), Reason: req.GetVolume(),
	}}}
	if !req.GetNoReplace() {
		d.Flags = mayReplace
	}
	if err := m.cfg.Log.Originate(&d.Obligation); err != nil {
		return 0, err
	}
	undo.AwaitFileClock(f.Changed()) // So that any change from here on shows in its ctime.
	if err = m.send(ctx, to, d.Cookie, &f); err == nil {
		err = m.leave(d, &f)
	}
	return d.Cookie, m.conclude(to, d, err)
}

func (m *Mover) mayLeave(f *tree.File, place tree.Place) error {
	if f.IsDir() {
		return format.Errorf(syscall.EISDIR, "%s is a directory", format.Quote(place.Path))
	}
	if _, open := m.mount.IOEpochOf(f.FID); open {
		return format.Errorf(syscall.EBUSY, "%s is open for writing", format.Quote(place.Path))
	}
	return m.mayName(place, f)
}

// send has the replicator stage a copy.
func (m *Mover) send(ctx context.Context, to *replicator, cookie format.Cookie, f *tree.File) error {
	spec := undo.Spec{Attributes: undo.AttributesOf(&f.Stat_t), Device: f.Rdev}
	err := m.cfg.Tree.With(f.FID, func(fd int) (err error) {
		if spec.Xattrs, err = tree.ReadXattrs(fd); err == nil && spec.Kind() == unix.S_IFLNK {
			spec.Target, err = tree.Readlink(fd)
		}
		return err
	})
	var file *os.File
	if err == nil && spec.Kind() == unix.S_IFREG {
		if file, err = m.cfg.Tree.OpenFile(f.FID, unix.O_RDONLY|unix.O_NOATIME); err != nil {
			return err
		}
		defer file.Close()
	}
	for offset, first, last := int64(0), true, false; err == nil && !last; first = false {
		req := &rpc.StageRequest{Cookie: uint64(cookie), First: first}
		if file != nil {
			req.Chunks, offset, err = nextChunks(file, offset, f.Size)
		}
		if last = file == nil || offset >= f.Size; first || last {
			req.File, req.Last = replica.SpecMessage(&spec), last
		}
		if err == nil {
			_, err = to.Stage(ctx, req)
			err = to.explain(err)
		}
	}
	return err
}

// nextChunks reads on from the next data, and returns where it has stopped.
func nextChunks(file *os.File, offset, size int64) (chunks []*rpc.PeerMessage_Chunk, end int64, err error) {
	if offset, err = unix.Seek(int(file.Fd()), offset, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
		return nil, size, nil
	} else if err != nil {
		return nil, 0, err
	}
	end = min(offset+chunkSize, size)
	err = tree.EachRun(int(file.Fd()), offset, end, func(at, length int64, isData bool) {
		if isData {
			chunks = append(chunks, &rpc.PeerMessage_Chunk{Offset: at, Data: make([]byte, length)})
		}
	})
	for i := 0; i < len(chunks) && err == nil; i++ {
		err = tree.ReadUpTo(file, chunks[i].GetData(), chunks[i].GetOffset())
	}
	return chunks, end, err
}

// leave removes the source's name. d.Event says afterwards whether it has.
func (m *Mover) leave(d *debt, was *tree.File) error {
	t, link := m.cfg.Tree, sourceOf(&d.Entry)
	return m.alone(func(mount undo.Mount) error {
		f, err := t.StatLink(link)
		place, placeErr := t.PlaceOfLink(link)
		if err != nil || placeErr != nil || f.FID != was.FID || f.Ctim != was.Ctim {
			return format.Errorf(syscall.EBUSY, "%s was changed while it was being copied, and stays", format.Quote(d.OldPath))
		}
		if err := m.mayLeave(&f, place); err != nil {
			return err
		}
		x := &changelog.Crossing{Event: &changelog.Event{Entry: format.Entry{Type: format.TypeRename, Cookie: d.Cookie, Caller: d.Caller, Path: d.Path}}}
		f.Describe(&x.Entry)
		if x.SetOldPlace(place); f.Nlink == 1 {
			x.Flags = format.FlagLastLink
		}
		d.Event, d.OldPath = decided, place.Path
		if err = m.cfg.Log.Originate(&d.Obligation); err == nil {
			err = t.With(link.Parent, func(dir int) error {
				return m.cross(x, undo.Name{Place: place, DirFD: dir, Before: &f, Loses: true}, func() error { return unix.Unlinkat(dir, link.Name, 0) })
			})
		}
		if err != nil {
			d.Event = begun
			// If the log takes no more, the next start comes to the same conclusion.
			_ = m.cfg.Log.Originate(&d.Obligation)
			return fmt.Errorf("%s: %w", format.Quote(place.Path), err)
		}
		mount.Moved(&f, link, tree.Link{})
		return nil
	})
}
