package process

import (
	"errors"
	"fmt"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"
)

// keptCaps stay effective whoever the thread acts as. It needs them to become
// the next caller and to look that one up, and no file system consults them.
const keptCaps Caps = 1<<unix.CAP_SETUID | 1<<unix.CAP_SETGID | 1<<unix.CAP_SYS_PTRACE

// A Thread changes the credentials of one OS thread, and makes only the system
// calls that change something. Those of package unix used here affect the
// calling thread alone, unlike their namesakes in package syscall.
type Thread struct {
	sets     capSets
	own, now Credentials

	ownUmask, umask uint32
}

// NewThread returns a Thread for one goroutine, which must be locked to its thread
// from the first change until Restore.
func NewThread() (*Thread, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unshareUmask(); err != nil {
		return nil, err
	}
	sets, err := capget(0)
	if err != nil {
		return nil, fmt.Errorf("read a thread's capabilities: %w", err)
	}
	groups, err := unix.Getgroups()
	if err != nil {
		return nil, fmt.Errorf("read a thread's groups: %w", err)
	}
	own := Credentials{UID: currentID(unix.SetfsuidRetUid), GID: currentID(unix.SetfsgidRetGid), Caps: sets.effective()}
	for _, gid := range groups {
		own.Groups = append(own.Groups, uint32(gid))
	}
	umask := unix.Umask(0)
	unix.Umask(umask)
	return &Thread{sets: sets, own: own, now: own, ownUmask: uint32(umask), umask: uint32(umask)}, nil
}

// Own returns the credentials that the thread started with.
func (t *Thread) Own() Credentials { return t.own }

// Become makes the thread act with creds, less the capabilities that the
// server lacks. After an error the thread has part of them, and must not act
// until another call succeeds.
func (t *Thread) Become(creds Credentials) error {
	if !slices.Equal(creds.Groups, t.now.Groups) {
		groups := make([]int, len(creds.Groups))
		for i, gid := range creds.Groups {
			groups[i] = int(gid)
		}
		if err := unix.Setgroups(groups); err != nil {
			return fmt.Errorf("take on the groups of user %d: %w", creds.UID, err)
		}
		t.now.Groups = creds.Groups
	}
	if creds.GID != t.now.GID {
		if !setID(unix.SetfsgidRetGid, creds.GID) {
			return fmt.Errorf("act as group %d: %w", creds.GID, unix.EPERM)
		}
		t.now.GID = creds.GID
	}
	if creds.UID != t.now.UID {
		if !setID(unix.SetfsuidRetUid, creds.UID) {
			return fmt.Errorf("act as user %d: %w", creds.UID, unix.EPERM)
		}
		if creds.UID == 0 || t.now.UID == 0 {
			// The kernel has raised or dropped the file capabilities. No
			// thread has all 64 bits, so this forces the call below.
			t.now.Caps = ^Caps(0)
		}
		t.now.UID = creds.UID
	}
	if caps := (creds.Caps | keptCaps) & t.sets.permitted(); caps != t.now.Caps {
		if err := capset(t.sets, caps); err != nil {
			return fmt.Errorf("take on the capabilities of user %d: %w", creds.UID, err)
		}
		t.now.Caps = caps
	}
	return nil
}

// SetUmask sets the thread's umask. Become leaves it alone, because only
// requests that create something carry one.
func (t *Thread) SetUmask(umask uint32) error {
	if umask == t.umask {
		return nil
	}
	if t.umask == t.ownUmask {
		if err := unshareUmask(); err != nil {
			return err
		}
	}
	unix.Umask(int(umask))
	t.umask = umask
	return nil
}

// unshareUmask parts the calling thread from those that share its umask.
func unshareUmask() error {
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return fmt.Errorf("give a thread its own umask: %w", err)
	}
	return nil
}

// Restore returns to the server's own credentials and umask.
func (t *Thread) Restore() error {
	return errors.Join(t.SetUmask(t.ownUmask), t.Become(t.own))
}

// setID calls setfsuid or setfsgid. They report no failure, only the id before
// the call, so it takes a second call to learn the result.
func setID(set func(int) (int, error), id uint32) bool {
	_, err := set(int(id))
	return err == nil && currentID(set) == id
}

func currentID(set func(int) (int, error)) uint32 {
	id, _ := set(-1)
	return uint32(id)
}
