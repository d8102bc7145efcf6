package receive

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

// sumsPerWant is how many sums of one file go into one want.
const sumsPerWant = 8 << 10

// wantWriter decides what is lacking of each file of a round, and asks for that.
type wantWriter struct {
	ctx      context.Context
	stream   wire.Stream
	progress *wire.Progress
	tree     *tree.Tree
	purpose  rpc.PeerMessage_Begin_Purpose
	stager   *stager

	some bool  // something is wanted
	room int64 // the bytes of disk that this is sure to take

	message *rpc.PeerMessage_Wants // being filled
	size    int                    // of message
	block   []byte                 // for reading, and nil until that is needed
}

func newWantWriter(ctx context.Context, cfg Config, purpose rpc.PeerMessage_Begin_Purpose, s *stager) *wantWriter {
	return &wantWriter{
		ctx:      ctx,
		stream:   cfg.Stream,
		progress: cfg.Progress,
		tree:     cfg.Tree,
		purpose:  purpose,
		stager:   s,
		message:  &rpc.PeerMessage_Wants{},
	}
}

// consider asks for what is lacking of a file. here is this side's copy, or nil.
func (w *wantWriter) consider(f *offeredFile, here *tree.File) error {
	if here == nil {
		return w.considerNew(f)
	}
	return w.considerExisting(f, here)
}

func (w *wantWriter) considerExisting(f *offeredFile, here *tree.File) error {
	if w.purpose != rpc.PeerMessage_Begin_APPLY { // Reads move the atime with no record, so it is not compared.
		f.target.Atime = format.FileTime{Sec: here.Atim.Sec, Nsec: uint32(here.Atim.Nsec)}
	}
	if !hasContents(f) {
		return nil
	}
	if mustCompare(f, here) {
		file, err := w.tree.OpenFile(here.FID, unix.O_RDONLY|unix.O_NOATIME)
		if err != nil {
			return w.stager.explain(f, err)
		}
		defer file.Close()
		return w.wantDifferences(f, file)
	}
	if f.changedBytes <= 0 {
		return nil
	}
	w.room += min(f.changedBytes, f.allocated)
	return w.add(f, rpc.PeerMessage_Want_CHANGES, nil)
}

func hasContents(f *offeredFile) bool {
	return f.target.Kind() == unix.S_IFREG && f.target.Size > 0
}

// mustCompare reports whether the copy here may differ in more than the sender's log shows.
func mustCompare(f *offeredFile, here *tree.File) bool {
	if f.unsure {
		return true
	}
	if f.logged {
		return here.Size != f.oldSize
	}
	mtime := unix.Timespec{Sec: f.target.Mtime.Sec, Nsec: int64(f.target.Mtime.Nsec)}
	return here.Size != f.target.Size || here.Mtim != mtime
}

func (w *wantWriter) considerNew(f *offeredFile) error {
	if hasContents(f) && w.purpose != rpc.PeerMessage_Begin_VERIFY {
		if partial := w.stager.stage.Left(f.stageName()); partial != nil {
			defer partial.Close()
			f.resume = true
			return w.wantDifferences(f, partial)
		}
		w.room = min(w.room+f.allocated, wire.MaxFileSize-1)
		return w.add(f, rpc.PeerMessage_Want_WHOLE, nil)
	}
	if err := w.stager.createEmpty(f); err != nil {
		return err
	}
	namesAreOffered := f.born || f.listed
	if f.target.Kind() != unix.S_IFDIR || namesAreOffered {
		return nil
	}
	return w.add(f, rpc.PeerMessage_Want_LISTING, nil)
}

// wantDifferences asks for the blocks that differ from those of file, were that cut or grown
// to the offered size.
func (w *wantWriter) wantDifferences(f *offeredFile, file *os.File) error {
	size := f.target.Size
	sums := map[int64][]byte{}
	for offset := int64(0); offset < size; offset += wire.BlockSize {
		data, err := unix.Seek(int(file.Fd()), offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			break
		}
		if err != nil {
			return err
		}
		if data >= size {
			break
		}
		offset = data - data%wire.BlockSize
		sum, err := w.sumAt(file, offset, min(wire.BlockSize, size-offset))
		if err != nil {
			return err
		}
		if sum != (wire.Sum{}) {
			sums[offset/wire.BlockSize] = sum[:]
		}
		if len(sums) == sumsPerWant {
			if err := w.add(f, rpc.PeerMessage_Want_DIFFERENCES, sums); err != nil {
				return err
			}
			sums = map[int64][]byte{}
		}
	}
	return w.add(f, rpc.PeerMessage_Want_DIFFERENCES, sums)
}

// sumAt returns the sum of a block. What lies beyond the file's end counts as zeros.
func (w *wantWriter) sumAt(file *os.File, offset, length int64) (wire.Sum, error) {
	if err := w.ctx.Err(); err != nil {
		return wire.Sum{}, err
	}
	if w.block == nil {
		w.block = make([]byte, wire.BlockSize)
	}
	block := w.block[:length]
	clear(block)
	if err := tree.ReadUpTo(file, block, offset); err != nil {
		return wire.Sum{}, err
	}
	return wire.SumOf(block), nil
}

func (w *wantWriter) add(f *offeredFile, what rpc.PeerMessage_Want_What, sums map[int64][]byte) error {
	if what != rpc.PeerMessage_Want_LISTING && !f.wanted {
		f.wanted = true
		w.progress.Files.Add(1)
	}
	w.some = true
	w.message.Wants = append(w.message.Wants, &rpc.PeerMessage_Want{Id: f.id.Message(), What: what, Sums: sums})
	w.size += wire.ItemSize * (1 + len(sums))
	if w.size < wire.MessageSize {
		return nil
	}
	return w.flush(false)
}

// flush sends the message. last says that it ends the round's wants.
func (w *wantWriter) flush(last bool) error {
	full := w.message
	full.Last = last
	w.message = &rpc.PeerMessage_Wants{}
	w.size = 0
	return w.stream.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Wants_{Wants: full}})
}
