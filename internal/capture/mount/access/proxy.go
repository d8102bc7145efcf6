package access

import (
	"errors"
	"fmt"
	"runtime"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/process"
)

// SetID are the bits of a mode that a write or a change of owner may clear.
const SetID = unix.S_ISUID | unix.S_ISGID

const (
	capFSetID   = process.Caps(1) << unix.CAP_FSETID
	capResource = process.Caps(1) << unix.CAP_SYS_RESOURCE
)

// Proxy acts for the callers of one worker's requests. It is not safe for concurrent use.
type Proxy struct {
	audit   bool
	thread  *process.Thread
	scratch []byte
	sender  sender
}

// NewProxy returns a Proxy for a mount with or without audit. JudgeSender overwrites scratch,
// which must hold any extended attribute.
func NewProxy(audit bool, scratch []byte) (*Proxy, error) {
	thread, err := process.NewThread()
	if err != nil {
		return nil, err
	}
	return &Proxy{audit: audit, thread: thread, scratch: scratch}, nil
}

// Audits reports whether the kernel leaves all checks to the server.
func (p *Proxy) Audits() bool { return p.audit }

// As runs one operation on the backing file system with these credentials.
func (p *Proxy) As(creds process.Credentials, act func() error) error {
	if p.sender.refused {
		return syscall.EACCES
	}
	runtime.LockOSThread()
	err := p.thread.Become(creds)
	if err == nil {
		err = act()
	}
	if err := p.thread.Restore(); err != nil {
		panic(fmt.Sprintf("cannot take back the server's credentials: %v", err))
	}
	runtime.UnlockOSThread()
	return err
}

// Checked runs an operation that changes nothing: as its caller if the kernel has not checked it.
func (p *Proxy) Checked(c fuse.Caller, act func() error) error {
	if p.audit {
		return p.As(p.Exact(c), act)
	}
	return act()
}

// SetUmask applies a caller's umask to what it creates. It belongs inside As.
func (p *Proxy) SetUmask(umask uint32) error { return p.thread.SetUmask(umask) }

// ParkDir calls park, which moves a directory away in place of removing it. Moving takes the
// right to write to the directory and removing does not, so park gets that right. ParkDir
// belongs inside As with the same credentials.
func (p *Proxy) ParkDir(creds process.Credentials, parent int, park func() error) error {
	if !p.audit {
		return park()
	}
	if err := faccess(parent, "", unix.W_OK|unix.X_OK); err != nil {
		return err
	}
	raised := creds
	raised.Caps |= 1 << unix.CAP_DAC_OVERRIDE
	err := p.thread.Become(raised)
	if err == nil {
		err = park()
	}
	return errors.Join(err, p.thread.Become(creds))
}

// Exact returns all of a caller's credentials.
func (p *Proxy) Exact(c fuse.Caller) process.Credentials {
	if p.sender.identified {
		return p.sender.creds
	}
	creds, _ := process.Lookup(c.Pid, c.Uid, c.Gid)
	return creds
}

// Trusted returns credentials for what has been allowed already. New files and used space are
// the user's, and quotas apply.
func (p *Proxy) Trusted(uid, gid uint32) process.Credentials {
	creds := p.thread.Own()
	creds.UID = uid
	creds.GID = gid
	if uid != 0 {
		creds.Caps &^= capResource
	}
	return creds
}

// For returns the credentials that a request is to be tried with.
func (p *Proxy) For(c fuse.Caller) process.Credentials {
	if p.audit {
		return p.Exact(c)
	}
	return p.Trusted(c.Uid, c.Gid)
}

// ForFile is For for an operation that may clear the set-id bits of a file with this mode,
// which depends on the caller's groups and on CAP_FSETID.
func (p *Proxy) ForFile(c fuse.Caller, mode uint32) process.Credentials {
	creds := p.For(c)
	if !p.audit && mode&SetID != 0 {
		own := p.Exact(c)
		creds.Groups = own.Groups
		creds.Caps = creds.Caps&^capFSetID | own.Caps&capFSetID
	}
	return creds
}

// ForWrite returns the credentials for a write to a file with this mode, whose descriptor was
// opened with the trusted ones. The writer decides only whether set-id bits are cleared.
func (p *Proxy) ForWrite(trusted process.Credentials, writer fuse.Caller, mode uint32) process.Credentials {
	if mode&SetID == 0 {
		return trusted
	}
	own := p.Exact(writer)
	own.Caps = trusted.Caps&^capFSetID | own.Caps&capFSetID
	return own
}
