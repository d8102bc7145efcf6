package caller

import (
	"bytes"
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// Credentials are what a file system judges an operation by.
type Credentials struct {
	UID, GID uint32   // file-system ids
	Groups   []uint32 // supplementary; shared between values, so never modified
	Caps     Caps     // effective
}

// Lookup returns the credentials of the thread behind a request that carries
// uid and gid. A thread in another user namespace has no capabilities.
//
// If the thread is unknown, or has other ids than the request, as when the
// kernel acts with borrowed credentials, the result has neither groups nor
// capabilities and complete is false.
func Lookup(tid, uid, gid uint32) (creds Credentials, complete bool) {
	creds = Credentials{UID: uid, GID: gid}
	t := lockTask(tid)
	if t == nil {
		return creds, false
	}
	defer t.mu.Unlock()
	if !t.loadStatus() || !t.text.hasIDs(uid, gid) {
		return creds, false
	}
	caps, ok := t.text.number("\nCapEff:", 0, 16)
	if !ok {
		return creds, false
	}
	if line := t.text.line("\nGroups:"); t.groupsLine != string(line) {
		groups, ok := parseGroups(line)
		if !ok {
			return creds, false
		}
		t.groupsLine, t.groups = string(line), groups
	}
	creds.Groups = t.groups
	if caps != 0 && t.inOurUserNamespace() {
		creds.Caps = Caps(caps)
	}
	return creds, true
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
