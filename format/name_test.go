package format

import (
	"strings"
	"syscall"
	"testing"
)

func TestCheckName(t *testing.T) {
	longest := strings.Repeat("n", MaxName)
	for name, want := range map[string]syscall.Errno{
		"audit": 0, "my données": 0, longest: 0, longest + "n": syscall.ENAMETOOLONG,
		"": syscall.EINVAL, "..": syscall.EINVAL, "a/b": syscall.EINVAL, "a\nb": syscall.EINVAL, "\xff": syscall.EINVAL,
	} {
		if err := CheckName("feed", name); ErrnoOf(err) != want {
			t.Errorf("CheckName(%q) = %v, want errno %d", name, err, want)
		}
	}
}
