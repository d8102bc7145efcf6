package fusedev

import (
	"errors"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// InvalidateAttrs drops a node's cached attributes and ACLs. It takes no lock
// that a request holds, so any handler may call it.
func (d *Device) InvalidateAttrs(node uint64) error {
	return d.InvalidateData(node, -1, 0)
}

// InvalidateData drops a node's cached attributes and its cached pages from
// offset on, to the end if length is 0. It waits for those pages, so a handler
// of READ or WRITE on the same node must not call it.
func (d *Device) InvalidateData(node uint64, offset, length int64) error {
	return d.notify(fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: node, Off: offset, Length: length}))
}

// InvalidateEntry drops a cached name. It takes the directory's lock, so a
// handler whose request holds that lock must not call it.
//
// The wait for that lock ignores SIGKILL, as does InvalidateData's for pages. If
// the server is killed while the holder awaits a reply, both hang until the
// connection is aborted. InvalidateAllEntries has no such risk.
func (d *Device) InvalidateEntry(parent uint64, name string) error {
	entry := fuse.NotifyInvalEntryOut{Parent: parent, NameLen: uint32(len(name))}
	return d.notify(fuse.NOTIFY_INVAL_ENTRY, slices.Concat(bytesOf(&entry), []byte(name), []byte{0}))
}

// InvalidateAllEntries makes every cached name stale, taking no lock. Kernels
// before 6.16 give EINVAL.
func (d *Device) InvalidateAllEntries() error {
	return d.notify(fuse.NOTIFY_INC_EPOCH, nil)
}

// notify gives ENOTCONN after the end. It is no error if the kernel has
// nothing cached to act on.
func (d *Device) notify(code int32, body []byte) error {
	// go-fuse's codes are negated, as its errors are.
	header := fuse.OutHeader{Length: uint32(outHeaderSize + len(body)), Status: -code}
	if !d.fdUsers.enter() {
		return unix.ENOTCONN
	}
	defer d.fdUsers.leave()
	_, err := unix.Write(d.fd, slices.Concat(bytesOf(&header), body))
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}
