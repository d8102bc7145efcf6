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

var powersOfTen = func() (powers [20]uint64) {
	powers[0] = 1
	for i := 1; i < len(powers); i++ {
		powers[i] = 10 * powers[i-1]
	}
	return powers
}()

// appendDecimal is small enough to be inlined, as many numbers have one digit.
func appendDecimal(b []byte, n uint64) []byte {
	if n < 10 {
		return append(b, '0'+byte(n))
	}
	return appendDigits(b, n)
}

func appendDigits(b []byte, n uint64) []byte {
	size := bits.Len64(n) * 1233 >> 12 // times log10(2), so short by one at most
	if n >= powersOfTen[size] {
		size++
	}
	b = slices.Grow(b, size)[:len(b)+size]
	field := b[len(b)-size:]
	for ; size >= 2; size -= 2 {
		*(*[2]byte)(field[size-2:]) = digitPairs[n%100]
		n /= 100
	}
	if size == 1 {
		field[0] = '0' + byte(n)
	}
	return b
}

func appendHex(b []byte, n uint64) []byte {
	size := (bits.Len64(n|1) + 3) / 4
	b = slices.Grow(b, size)[:len(b)+size]
	field := b[len(b)-size:]
	for i := len(field) - 1; i >= 0; i-- {
		field[i] = hexDigits[n&15]
		n >>= 4
	}
	return b
}
