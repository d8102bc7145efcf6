package format

// An entry has some twenty numbers, and writing them is most of the cost of its
// text and JSON forms. These write in place, where strconv copies from a buffer.

import (
	"math/bits"
	"slices"
)

const hexDigits = "0123456789abcdef"

var digitPairs = func() (pairs [100][2]byte) {
	for n := range pairs {
		pairs[n] = [2]byte{'0' + byte(n/10), '0' + byte(n%10)}
	}
	return pairs
}()

// putPair writes the last two decimal digits of n.
func putPair(field []byte, n uint32) { *(*[2]byte)(field) = digitPairs[n%100] }

func appendDecimal(b []byte, n uint64) []byte {
	if n < 10 {
		return append(b, '0'+byte(n))
	}
	size := 2
	for limit := uint64(100); size < 20 && n >= limit; limit *= 10 {
		size++
	}
	b = slices.Grow(b, size)[:len(b)+size]
	field := b[len(b)-size:]
	for ; size >= 2; size, n = size-2, n/100 {
		*(*[2]byte)(field[size-2:]) = digitPairs[n%100]
	}
	if size == 1 {
		field[0] = '0' + byte(n)
	}
	return b
}

func appendHex(b []byte, n uint64) []byte {
	for shift := (bits.Len64(n|1) - 1) &^ 3; shift >= 0; shift -= 4 {
		b = append(b, hexDigits[n>>shift&15])
	}
	return b
}
