package move

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// partSize is the most data in one call that stages a file.
const partSize = 1 << 20

// sendFile has the replicator stage a copy. The first and the last part describe the file.
func sendFile(ctx context.Context, t *tree.Tree, f *tree.File, to remoteVolume, cookie format.Cookie) error {
	spec, err := specOf(t, f)
	if err != nil {
		return err
	}
	if spec.Kind() != unix.S_IFREG {
		return to.stage(ctx, &rpc.StageRequest{
			Cookie: uint64(cookie), First: true, Last: true, File: wire.SpecMessage(&spec),
		})
	}
	file, err := t.OpenFile(f.FID, unix.O_RDONLY|unix.O_NOATIME)
	if err != nil {
		return err
	}
	defer file.Close()
	var offset int64
	for first := true; first || offset < f.Size; first = false {
		req := &rpc.StageRequest{Cookie: uint64(cookie), First: first}
		req.Chunks, offset, err = nextChunks(file, offset, f.Size)
		if err != nil {
			return err
		}
		req.Last = offset >= f.Size
		if req.GetFirst() || req.GetLast() {
			req.File = wire.SpecMessage(&spec)
		}
		if err := to.stage(ctx, req); err != nil {
			return err
		}
	}
	return nil
}

func specOf(t *tree.Tree, f *tree.File) (restore.Spec, error) {
	spec := restore.Spec{Attributes: journal.AttributesOf(&f.Stat_t), Device: f.Rdev}
	err := t.With(f.FID, func(fd int) (err error) {
		spec.Xattrs, err = tree.ReadXattrs(fd)
		if err == nil && spec.Kind() == unix.S_IFLNK {
			spec.Target, err = tree.Readlink(fd)
		}
		return err
	})
	return spec, err
}

// nextChunks reads one part from the next data on, leaving holes out. It returns where it has stopped.
func nextChunks(file *os.File, offset, size int64) (chunks []*rpc.PeerMessage_Chunk, end int64, err error) {
	start, err := unix.Seek(int(file.Fd()), offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) { // The rest is a hole.
		return nil, size, nil
	}
	if err != nil {
		return nil, 0, err
	}
	end = min(start+partSize, size)
	err = tree.EachRun(int(file.Fd()), start, end, func(at, length int64, isData bool) {
		if isData {
			chunks = append(chunks, &rpc.PeerMessage_Chunk{Offset: at, Data: make([]byte, length)})
		}
	})
	if err != nil {
		return nil, 0, err
	}
	for _, chunk := range chunks {
		if err := tree.ReadUpTo(file, chunk.GetData(), chunk.GetOffset()); err != nil {
			return nil, 0, err
		}
	}
	return chunks, end, nil
}
