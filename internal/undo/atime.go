package undo

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/tree"
)

// relatimeAge is how old an atime must be for any read to renew it.
const relatimeAge = 24 * time.Hour

// ReadMovesAtime reports whether reading a file now is likely to move its atime.
func (u *Undo) ReadMovesAtime(st *unix.Stat_t) bool {
	switch {
	case u.mountFlags&unix.ST_NOATIME != 0, u.mountFlags&unix.ST_NODIRATIME != 0 && st.Mode&unix.S_IFMT == unix.S_IFDIR:
		return false
	case u.mountFlags&unix.ST_RELATIME == 0: // Every read does, and an image of each would flood the log.
		return time.Since(time.Unix(st.Atim.Unix())) > time.Duration(pause)
	}
	return st.Atim.Nano() <= max(st.Mtim.Nano(), st.Ctim.Nano(), time.Now().Add(-relatimeAge).UnixNano())
}

// BeforeRead keeps a file's atime, in case the file is then changed. Nothing is refused
// for the sake of that.
func (u *Undo) BeforeRead(c Change) {
	sets := u.covering(c.FID, c.Place)
	if sets == nil || u.fence.Load() != nil || (c.Track.read != 0 && c.Track.read == u.cfg.Log.OpenEpoch()) {
		return
	}
	f := tree.File{FID: c.FID}
	if unix.Fstat(c.FD, &f.Stat_t) != nil {
		return
	}
	if op, _ := u.begin(sets, Origin{}); op != nil {
		op.record.files = []fileImage{imageOf(&f, c.link(), onlyRead)}
		op.Done(op.commit() == nil)
		c.Track.read = op.record.epoch
	}
}
