package capi_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func scratchFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(harness.Scratch(t), "file")
	harness.Check(t, os.WriteFile(path, content, 0o644))
	return path
}

func TestHeaderIsPortable(t *testing.T) {
	t.Parallel()
	source := scratchFile(t, []byte("#include <llapi.h>\n"))
	asC.run(t, "-std=c99", "-pedantic", "-Wconversion", "-Wshadow", "-Wcast-qual", "-fsyntax-only", source)
	asCXX.run(t, "-std=c++11", "-Wconversion", "-Wshadow", "-Wcast-qual", "-fsyntax-only", source)
}

// The header is written by hand, so its numbers are checked against format's.
func TestHeaderMatchesFormat(t *testing.T) {
	t.Parallel()
	want := map[string]uint32{
		"FEED_ENTRY_MAX": format.MaxEntrySize, "FEED_NO_ID": format.NoID, "sizeof(ll_fid)": format.FIDSize,
		// Programs that are already compiled depend on these.
		"sizeof(struct feed_policy)": 20, "sizeof(struct fileset_info)": 200, "sizeof(struct feed_status)": 320,
	}
	for _, name := range format.MaskNames() {
		mask, err := format.ParseMask(name)
		harness.Check(t, err)
		want["FF_"+name] = uint32(mask)
	}
	for entryType := range format.TypeAdmin + 1 {
		want["t_"+entryType.String()] = uint32(entryType)
	}
	for bit := uint32(1); bit != 0; bit <<= 1 {
		for _, word := range format.Flags(bit).Words() {
			want["FEF_"+strings.ToUpper(word)] = bit
		}
		for _, word := range format.Changed(bit).Words() {
			want["FEED_CHANGED_"+strings.ToUpper(word)] = bit
		}
	}

	source := []byte("#include <llapi.h>\n")
	for name, value := range want {
		source = fmt.Appendf(source, "_Static_assert(%s == %du, %[1]q);\n", name, value)
	}
	asC.run(t, "-fsyntax-only", scratchFile(t, source))
}
