package format

import (
	"syscall"
	"testing"
)

func TestParseMask(t *testing.T) {
	for s, want := range map[string]Mask{
		"FF_CREATE": 1, "create,Delete": MaskCreate | MaskDelete, " ff_file | err ": MaskFile | MaskErr,
		"read write": MaskRead | MaskWrite, "replicate,": MaskReplicate, "0x3": 3, "257": MaskCreate | MaskAdmin,
	} {
		if got, err := ParseMask(s); err != nil || got != want {
			t.Errorf("ParseMask(%q) = %v, %v; want %v", s, got, err, want)
		}
	}
	for _, s := range []string{"", ",", "0", "FF_", "create,nope", "0x400", "-1", "4294967297", "a\x1b"} {
		_, err := ParseMask(s)
		checkRefusal(t, err)
	}
}

func TestEveryMaskRoundTrips(t *testing.T) {
	for m := Mask(1); m <= maskAll; m++ {
		if got, err := ParseMask(m.String()); err != nil || got != m {
			t.Errorf("%#x prints as %v, which gives %#x, %v", uint32(m), m, uint32(got), err)
		}
	}
}

func TestFailureIsSelectedOnlyByErr(t *testing.T) {
	for typ := TypeCreate; typ < TypeAdmin; typ++ {
		succeeded, failed := Entry{Type: typ}, Entry{Type: typ, Result: syscall.EACCES}
		if succeeded.Mask()&MaskFile == 0 || failed.Mask() != MaskErr {
			t.Errorf("%v is selected by %v, and on failure by %v", typ, succeeded.Mask(), failed.Mask())
		}
	}
}

func FuzzParseMask(f *testing.F) {
	for _, s := range []string{"FF_FILE|FF_ERR", "create, delete", "0x3ff", "0", "nope"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		mask, err := ParseMask(s)
		if err != nil {
			checkRefusal(t, err)
		} else if again, err := ParseMask(mask.String()); err != nil || again != mask {
			t.Errorf("%q gave %v, and that %v, %v", s, mask, again, err)
		}
	})
}
