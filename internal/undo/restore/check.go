package restore

import (
	"cmp"
	"context"
	"path"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Check refuses a rollback that could not be carried out whole, that would reach beyond its
// scope, or whose files may have changed in one of the windows.
func (r *Restorer) Check(ctx context.Context, p *Plan, windows []Window) error {
	unseen := unseenCheck{plan: p, tree: r.journal.Tree}
	if err := unseen.run(ctx, windows); err != nil {
		return err
	}
	isParked := func(fid format.FID) bool { return r.journal.Segments.ParkedIn(fid) != 0 }
	if err := p.checkNames(isParked); err != nil {
		return err
	}
	return cmp.Or(r.checkUnlocked(p), r.checkSaved(p), r.checkRoom(p), p.layout.Err())
}

// checkUnlocked refuses to begin on files that not even root may change.
func (r *Restorer) checkUnlocked(p *Plan) error {
	paths := map[format.FID]string{}
	for _, s := range slices.Concat(p.fill, p.clear) {
		paths[s.fid] = s.path
		paths[s.link.Parent] = path.Dir(s.path)
	}
	for _, job := range p.repairs {
		paths[job.file.FID] = job.path
	}
	for fid, path := range paths {
		var st unix.Statx_t
		p.layout.Found(r.journal.Tree.With(fid, func(fd int) error { return unix.Statx(fd, "", unix.AT_EMPTY_PATH, 0, &st) }))
		if st.Attributes&(unix.STATX_ATTR_APPEND|unix.STATX_ATTR_IMMUTABLE) != 0 {
			return format.Errorf(syscall.EPERM,
				"cannot roll back: %s is append-only or immutable; chattr changes that while the volume is stopped", format.Quote(path))
		}
	}
	return nil
}

// checkSaved makes sure that the old data is there.
func (r *Restorer) checkSaved(p *Plan) error {
	sizes := map[journal.SegmentID]int64{}
	for _, job := range p.repairs {
		for _, piece := range job.file.Pieces {
			if piece.Saved == journal.Hole {
				continue
			}
			if _, known := sizes[piece.Segment]; !known {
				var st unix.Stat_t
				p.layout.Found(unix.Fstatat(r.journal.Dir.FD(), piece.Segment.Path(journal.DataName), &st, 0))
				sizes[piece.Segment] = st.Size
			}
			if piece.Saved+piece.Length > sizes[piece.Segment] {
				return format.Errorf(syscall.EBADMSG, "cannot roll back: the old data of %s is missing", format.Quote(job.path))
			}
		}
	}
	return nil
}

// checkRoom makes sure that there is room to put the old data back. A file system that shares
// blocks needs next to none.
func (r *Restorer) checkRoom(p *Plan) error {
	t := r.journal.Tree
	var fs unix.Statfs_t
	if !p.layout.Found(unix.Fstatfs(t.FD(), &fs)) || fs.Blocks == 0 || t.SharesBlocks() {
		return nil
	}
	var needed int64
	for _, job := range p.repairs {
		needed += r.displaced(p, job)
		for _, piece := range job.file.Pieces {
			if piece.Saved != journal.Hole {
				needed += piece.Length
			}
		}
	}
	if int64(fs.Bfree)*fs.Frsize < needed {
		return format.Errorf(syscall.ENOSPC,
			"cannot roll back: that needs %d bytes of free space, for the old data and for what it replaces", needed)
	}
	return nil
}

// displaced returns how much data a repair cuts off or punches out, which it saves first.
func (r *Restorer) displaced(p *Plan, job repair) int64 {
	f := job.file
	if f.Attrs.Kind() != unix.S_IFREG {
		return 0
	}
	file, err := r.journal.Tree.OpenFile(f.FID, unix.O_RDONLY|unix.O_NOATIME)
	if !p.layout.Found(err) {
		return 0
	}
	defer file.Close()

	var bytes int64
	count := func(part journal.Range) {
		p.layout.Found(tree.EachRun(int(file.Fd()), part.Start, part.End, func(_, length int64, isData bool) {
			if isData {
				bytes += length
			}
		}))
	}
	count(journal.Range{Start: f.Attrs.Size, End: journal.Everything.End})
	for _, piece := range f.Pieces {
		if piece.Saved == journal.Hole {
			count(piece.Range())
		}
	}
	return bytes
}
