package format

import (
	"errors"
	"slices"
	"syscall"
	"testing"

	"pgregory.net/rapid"
)

var (
	goodFIDs = []string{"[0x2a:0x91f3:0x0]", "0x2a:0x91f3:0x0", "2a:91f3:0", " [0X2A:0X91F3:0X0]\r\n"}
	badFIDs  = []string{
		"", "[]", "1:2", "1:2:3:4", "[1:2:3", "1:2:3]", "1::3", "0x:1:1", "-1:2:3", "1:2:g", "1_0:2:3",
		"1:0x100000000:0", "0x10000000000000000:0:0",
	}
)

func TestParseFID(t *testing.T) {
	for _, s := range goodFIDs {
		if got, err := ParseFID(s); err != nil || got != (FID{Seq: 0x2a, OID: 0x91f3}) {
			t.Errorf("ParseFID(%q) = %v, %v", s, got, err)
		}
	}
	for _, s := range badFIDs {
		if got, err := ParseFID(s); !errors.Is(err, syscall.EINVAL) {
			t.Errorf("ParseFID(%q) = %v, %v", s, got, err)
		}
	}
}

func TestFIDRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		fid := rapid.Make[FID]().Draw(t, "fid")
		if got, err := ParseFID(fid.String()); err != nil || got != fid || DecodeFID(fid.Append(nil)) != fid {
			t.Fatalf("%v came back as %v, %v", fid, got, err)
		}
	})
}

func FuzzParseFID(f *testing.F) {
	for _, s := range slices.Concat(goodFIDs, badFIDs) {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		fid, err := ParseFID(s)
		if err != nil {
			checkRefusal(t, err)
		} else if again, err := ParseFID(fid.String()); err != nil || again != fid {
			t.Errorf("%q gave %v, and that %v, %v", s, fid, again, err)
		}
	})
}

func checkRefusal(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, syscall.EINVAL) || !isPrintable(err.Error()) {
		t.Errorf("%q is not EINVAL in one clean line", err)
	}
}
