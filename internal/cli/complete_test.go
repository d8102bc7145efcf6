package cli

import (
	"slices"
	"testing"
)

func TestPlaceholderAt(t *testing.T) {
	for use, want := range map[string][]string{
		"on FILESET":                            {"FILESET", ""},
		"new NAME [PATH...]":                    {"NAME", "PATH", "PATH"},
		"changelog MDTNAME [STARTREC [ENDREC]]": {"MDTNAME", "STARTREC", "ENDREC", ""},
		"postgres FEED --dsn DSN":               {"FEED", ""},
		"run FEED [flags] -- COMMAND [ARG...]":  {"FEED", "COMMAND", "ARG", "ARG"},
		"list":                                  {""},
	} {
		for i, name := range want {
			if got := placeholderAt(use, i); got != name {
				t.Errorf("argument %d of %q is %q, want %q", i, use, got, name)
			}
		}
	}
}

func TestMaskWords(t *testing.T) {
	for typed, want := range map[string][]string{
		"cr":        {"create"},
		"create,re": {"create,replicate", "create,read", "create,rename"},
		"FF_W":      {"FF_WRITE"},
		"x":         nil,
	} {
		if got := maskWords(typed); !slices.Equal(got, want) {
			t.Errorf("%q completes to %q, want %q", typed, got, want)
		}
	}
}
