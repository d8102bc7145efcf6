package process

import (
	"bytes"
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// loggedCaps returns the capabilities that an entry shows for a task with this user and
// these effective capabilities. Any user can get them all by making a user namespace, so
// those held in another namespace do not count. Our own root is taken at its word, which
// spares a system call for each of its requests.
func (t *task) loggedCaps(uid uint32, effective Caps) uint32 {
	lowHalf := uint32(effective)
	if lowHalf == 0 || uid == 0 || t.inOurUserNamespace() {
		return lowHalf
	}
	return 0
}

var ourUserNamespace = sync.OnceValues(func() (string, error) {
	return os.Readlink("/proc/self/ns/user")
})

func (t *task) inOurUserNamespace() bool {
	ours, err := ourUserNamespace()
	if err != nil {
		return errors.Is(err, unix.ENOENT) // a kernel without user namespaces
	}
	// Only its owner may read that directory, and this thread may be acting as another.
	if t.nsDir.open(t.tid, "ns", unix.O_PATH) {
		var buf [32]byte
		if n, err := unix.Readlinkat(t.nsDir.fd, "user", buf[:]); err == nil {
			return ours == string(buf[:n])
		}
	}
	// The link needs CAP_SYS_PTRACE, which containers often withhold. Failing
	// that, go by the id map: only root can give a namespace one like ours.
	ourMap, ourErr := os.ReadFile("/proc/self/uid_map")
	theirMap, theirErr := os.ReadFile(procPath(t.tid, "uid_map"))
	return ourErr == nil && theirErr == nil && bytes.Equal(ourMap, theirMap)
}
