package journal

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/tree"
)

// relatimeAge is how old an atime must be for any read to renew it.
const relatimeAge = 24 * time.Hour

// ReadMovesAtime reports whether reading a file now is likely to move its atime.
func (j *Journal) ReadMovesAtime(st *unix.Stat_t) bool {
	isDir := st.Mode&unix.S_IFMT == unix.S_IFDIR
	if j.mountFlags&unix.ST_NOATIME != 0 || (isDir && j.mountFlags&unix.ST_NODIRATIME != 0) {
		return false
	}
	if j.mountFlags&unix.ST_RELATIME == 0 {
		// Every read moves it, and an image of each would flood the log.
		return time.Since(time.Unix(st.Atim.Unix())) > time.Duration(QuietTime)
	}
	return st.Atim.Nano() <= max(st.Mtim.Nano(), st.Ctim.Nano(), time.Now().Add(-relatimeAge).UnixNano())
}

// BeforeRead keeps a file's atime, in case the file is then changed. No read is refused for
// the sake of that.
func (j *Journal) BeforeRead(c Change) {
	sets := j.Coverage().holding(c.FID, c.Place)
	if sets == nil || j.Fence.isUp() {
		return
	}
	if c.Track.read != 0 && c.Track.read == j.Log.OpenEpoch() {
		return
	}
	f := tree.File{FID: c.FID}
	if unix.Fstat(c.FD, &f.Stat_t) != nil {
		return
	}
	op, _ := j.beginFor(sets, Actor{})
	if op == nil {
		return
	}
	op.record.Files = []FileImage{imageOf(&f, c.Place.Link(), OnlyRead)}
	op.Done(op.write() == nil)
	c.Track.read = op.record.Epoch
}
