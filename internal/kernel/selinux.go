package kernel

import (
	"os"
	"strings"
)

// HasSELinux reports whether the kernel runs SELinux with a policy. Until one is loaded,
// every process has the label "kernel", and no mount can be given one.
func HasSELinux() bool {
	if _, err := os.Stat("/sys/fs/selinux/enforce"); err != nil {
		return false
	}
	label, err := os.ReadFile("/proc/self/attr/current")
	return err == nil && strings.Contains(string(label), ":")
}
