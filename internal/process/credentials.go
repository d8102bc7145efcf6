package process

// Credentials are what a file system judges an operation by.
type Credentials struct {
	UID, GID uint32   // file-system ids
	Groups   []uint32 // supplementary; shared between values, so never modified
	Caps     Caps     // effective
}

// Standing says how much is known of the sender of a request.
type Standing int

// These are the standings, from the least known to the best.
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
	caps, ok := t.text.caps(effectiveCapsLine)
	if !ok {
		return creds, Stranger
	}
	if line := t.text.line(groupsLine); t.groupsText != string(line) {
		groups, ok := parseGroups(line)
		if !ok {
			return creds, Stranger
		}
		t.groupsText = string(line)
		t.groups = groups
	}
	creds.Groups = t.groups
	if caps != 0 && t.inOurUserNamespace() {
		creds.Caps = caps
	}
	return creds, Known
}
