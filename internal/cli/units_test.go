package cli

import (
	"errors"
	"math"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestParseDuration(t *testing.T) {
	for s, want := range map[string]time.Duration{
		"0": 0, "90": 90 * time.Second, "0.5": time.Second / 2, "90s": 90 * time.Second, "7d": 7 * day, "2 h": 2 * time.Hour,
		"1h30m": 90 * time.Minute, "1.5d": 36 * time.Hour, "250ms": time.Second / 4, "0.0000000001": 1,
	} {
		if got, err := ParseDuration(s); err != nil || got != want {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", s, got, err, want)
		}
	}
	for _, s := range []string{"", "s", "-1", "1h30", "1 2", "1M", "1y", "1,5h", "1e3", "NaN", "999999d", "106751d1d"} {
		if got, err := ParseDuration(s); !errors.Is(err, syscall.EINVAL) {
			t.Errorf("ParseDuration(%q) = %v, %v", s, got, err)
		}
	}
}

func TestDurationRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := time.Duration(rapid.Int64Min(0).Draw(t, "d"))
		if got, err := ParseDuration(FormatDuration(d)); err != nil || got != d {
			t.Fatalf("%s gives %v, %v", FormatDuration(d), got, err)
		}
	})
}

func TestParseSize(t *testing.T) {
	for s, want := range map[string]uint64{"0": 0, "4096": 4096, "7B": 7, "10G": 10 << 30, "1.5 MiB": 3 << 19, "2kb": 2048, "7E": 7 << 60} {
		if got, err := ParseSize(s); err != nil || got != want {
			t.Errorf("ParseSize(%q) = %v, %v; want %v", s, got, err, want)
		}
	}
	for _, s := range []string{"", "G", "-1", "1.5", "1,000", "1X", "1iB", "8E", "99999999999999999999"} {
		if got, err := ParseSize(s); !errors.Is(err, syscall.EINVAL) {
			t.Errorf("ParseSize(%q) = %v, %v", s, got, err)
		}
	}
}

func TestHumanUnits(t *testing.T) {
	for _, c := range [][2]string{
		{FormatSize(1023), "1023 B"}, {FormatSize(1536), "1.5 KiB"}, {FormatSize(1<<20 - 1), "1 MiB"}, {FormatSize(math.MaxUint64), "16 EiB"},
		{FormatCount(999), "999"}, {FormatCount(1234567), "1,234,567"},
		{FormatAge(-time.Hour), "0s"}, {FormatAge(61500 * time.Millisecond), "1m1s"}, {FormatAge(50*time.Hour + time.Minute), "2d2h"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s, want %s", c[0], c[1])
		}
	}
}
