package postgres

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

const entryColumns = `stream, seq, epoch, cookie, time, type, result, error, flags, uid, gid, pid, comm,
	fid, parent_fid, path, kind, ` + attributeColumns + `, open_flags,
	old_path, old_parent_fid, other_fid, target, changed, xattr, event, subject, reason, since`

// entry writes a row of lfs_entries.
func (c *copier) entry(stream uint32, e *format.Entry) {
	c.row()
	c.integer(stream)
	c.bigint(uint64(e.Seq))
	c.bigint(uint64(e.Epoch))
	c.bigintUnless(uint64(e.Cookie), 0)
	c.timestamp(timestampAt(e.Time))
	c.verbatim(e.Type.String())
	c.integer(uint32(e.Result))
	if e.Result == 0 {
		c.null()
	} else {
		c.name(unix.ErrnoName(e.Result))
	}
	c.words(e.Flags.Words())

	c.bigintUnless(uint64(e.Caller.UID), uint64(format.NoID))
	c.bigintUnless(uint64(e.Caller.GID), uint64(format.NoID))
	c.bigintUnless(uint64(e.Caller.PID), 0)
	c.name(e.Caller.Comm)

	c.optionalFID(e.FID)
	c.optionalFID(e.Parent)
	c.name(e.Path)
	c.name(e.Kind())
	c.attributes(attributesOf(e.Mode, &e.Stat))
	if e.OpenFlags == 0 && e.Type != format.TypeOpen && e.Type != format.TypeClose {
		c.null()
	} else {
		c.integer(e.OpenFlags)
	}
	c.details(e)
}

func (c *copier) details(e *format.Entry) {
	c.name(e.OldPath)
	c.optionalFID(e.OldParent)
	c.optionalFID(e.Other)
	c.name(e.Target)
	if e.Changed == 0 {
		c.null()
	} else {
		c.words(e.Changed.Words())
	}
	c.name(e.Xattr)
	c.name(string(e.Event))
	c.name(e.Subject)
	c.name(e.Reason)
	if e.Since == 0 {
		c.null()
	} else {
		c.timestamp(timestampAt(e.Since))
	}
}
