package send

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
)

// want is what the other side lacks of one file.
type want struct {
	id   wire.FileID
	fid  format.FID
	size int64
	what rpc.PeerMessage_Want_What
	// sums has those of the other side's blocks that are not all zeros, by number.
	sums map[int64]wire.Sum
}

// readWants reads the answer to an offer. The sums of a large file come in several parts.
func (b *batch) readWants() ([]*want, error) {
	var wants []*want
	for {
		message, err := wire.Expect(b.stream, (*rpc.PeerMessage).GetWants)
		if err != nil {
			return nil, err
		}
		for _, x := range message.GetWants() {
			continues := len(wants) > 0 && wants[len(wants)-1].id == wire.IDOf(x.GetId())
			if !continues {
				w, err := b.newWant(x)
				if err != nil {
					return nil, err
				}
				wants = append(wants, w)
			}
			if err := wants[len(wants)-1].addSums(x.GetSums()); err != nil {
				return nil, err
			}
		}
		if message.GetLast() {
			return wants, nil
		}
	}
}

// newWant refuses a want for a file that was not offered, or is not of the kind that it takes.
func (b *batch) newWant(x *rpc.PeerMessage_Want) (*want, error) {
	id := wire.IDOf(x.GetId())
	fid, offered := b.offers.claim(id)
	attributes := b.selection.Attributes(fid)
	kind := uint32(unix.S_IFREG)
	if x.GetWhat() == rpc.PeerMessage_Want_LISTING {
		kind = unix.S_IFDIR
	}
	if !offered || attributes.Kind() != kind {
		return nil, wire.Violation("it wants a file that was not offered")
	}
	return &want{id: id, fid: fid, size: attributes.Size, what: x.GetWhat()}, nil
}

func (w *want) addSums(sums map[int64][]byte) error {
	lastBlock := (w.size - 1) / wire.BlockSize
	for block, sum := range sums {
		if block < 0 || block > lastBlock || len(sum) != len(wire.Sum{}) {
			return wire.Violation("a block has a bad sum")
		}
		if w.sums == nil {
			w.sums = map[int64]wire.Sum{}
		}
		w.sums[block] = wire.Sum(sum)
	}
	return nil
}
