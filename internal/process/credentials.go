package process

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

// Standing says how much is known of the sender of a request.
type Standing int

// The standings.
const (
	// Stranger is a thread that cannot be found, or has other ids than its request, as
	// when the kernel acts with borrowed credentials.
	Stranger Standing = iota
	// NFSServer is a thread of the kernel's NFS server, which borrows those of its clients.
	NFSServer
	// Known is a thread whose groups and capabilities have been read.
	Known
)

// Lookup returns the credentials of the thread behind a request that carries
// uid and gid. A thread in another user namespace has no capabilities, and one
// that is not Known has neither those nor groups.
func Lookup(tid, uid, gid uint32) (Credentials, Standing) {
	creds := Credentials{UID: uid, GID: gid}
	t := lockTask(tid)
	if t == nil {
		return creds, Stranger
	}
	defer t.mu.Unlock()
	if !t.loadStatus() {
		return creds, Stranger
	}
	if t.text.isNFSServer() {
		return creds, NFSServer
	}
	if !t.text.hasIDs(uid, gid) {
		return creds, Stranger
	}
	caps, ok := t.text.number("\nCapEff:", 0, 16)
	if !ok {
		return creds, Stranger
	}
	if line := t.text.line("\nGroups:"); t.groupsLine != string(line) {
		groups, ok := parseGroups(line)
		if !ok {
			return creds, Stranger
		}
		t.groupsLine, t.groups = string(line), groups
	}
	creds.Groups = t.groups
	if caps != 0 && t.inOurUserNamespace() {
		creds.Caps = Caps(caps)
	}
	return creds, Known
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
