package wire

import (
	"bytes"
	"crypto/sha256"
)

// BlockSize is the unit in which files are compared where the log cannot tell what has changed.
const BlockSize = 1 << 20

// Sum is the SHA-256 of a block. A block of zeros has the zero Sum, so holes need not be read.
type Sum [sha256.Size]byte

// SumOf returns the Sum of a block.
func SumOf(block []byte) Sum {
	if allZeros(block) {
		return Sum{}
	}
	return sha256.Sum256(block)
}

func allZeros(block []byte) bool {
	if len(block) == 0 {
		return true
	}
	return block[0] == 0 && bytes.Equal(block[1:], block[:len(block)-1])
}
