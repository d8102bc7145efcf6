package replica

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// blockSize is the unit in which files are compared where the log cannot tell.
	blockSize   = 1 << 20
	sumsPerWant = 8 << 10
)

// blockSums has those of a file's blocks that are not all zeros, by number.
type blockSums map[int64]digest

// sumOf returns zero for zeros, so that holes need not be read.
func sumOf(block []byte) digest {
	if len(block) == 0 || (block[0] == 0 && bytes.Equal(block[1:], block[:len(block)-1])) {
		return digest{}
	}
	return sha256.Sum256(block)
}

func (w *want) addSums(sums map[int64][]byte) error {
	for block, sum := range sums {
		if block < 0 || block > (w.size-1)/blockSize || len(sum) != sha256.Size {
			return violation("a block has a bad sum")
		}
		if w.sums == nil {
			w.sums = blockSums{}
		}
		w.sums[block] = digest(sum)
	}
	return nil
}

// eachSum visits the sums that a file would have if it were cut or grown to a size. buf
// takes a block.
func eachSum(ctx context.Context, file *os.File, size int64, buf []byte, visit func(block int64, sum digest) error) error {
	for offset := int64(0); offset < size; offset += blockSize {
		next, err := unix.Seek(int(file.Fd()), offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || (err == nil && next >= size) {
			return nil
		}
		if err = firstOr(err, ctx.Err); err != nil {
			return err
		}
		offset = next - next%blockSize
		block := buf[:min(blockSize, size-offset)]
		clear(block)
		if err := tree.ReadUpTo(file, block, offset); err != nil {
			return err
		}
		if sum := sumOf(block); sum != (digest{}) {
			if err := visit(offset/blockSize, sum); err != nil {
				return err
			}
		}
	}
	return nil
}
