package format

import (
	"math"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

func TestDigitsMatchStrconv(t *testing.T) {
	check := func(t rapid.TB, n uint64) {
		want := strconv.FormatUint(n, 10) + strconv.FormatUint(n, 16)
		if got := string(appendHex(appendDecimal(nil, n), n)); got != want {
			t.Fatalf("got %s, want %s", got, want)
		}
	}
	for power := range 20 {
		check(t, uint64(math.Pow10(power)))
		check(t, uint64(math.Pow10(power))-1)
	}
	rapid.Check(t, func(t *rapid.T) { check(t, rapid.Uint64().Draw(t, "n")) })
}
