package undo

import (
	"cmp"
	"path"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// check refuses a plan that could not be carried out whole, or would reach beyond its scope.
func (p *plan) check() error {
	wanted := map[format.FID]bool{}
	for _, s := range p.fill {
		wanted[s.fid] = true
	}
	for link, n := range p.names {
		now := p.now(link)
		switch held := p.holds(link); {
		case now == n.target:
		case !held && wanted[now] && len(p.spare[now]) == 0 && p.occupant(link).IsDir(), !held && wanted[now] && p.movedTo(link):
			return conflict(p.pathNow(link), "was moved there from inside what is rolled back; that must hold both places")
		case !held && len(p.spare[n.target]) > 0 && !wanted[n.target]:
			return conflict(p.pathThen(link), "was moved from there into what is rolled back; that must hold both places")
		case held && n.last.Flags&outside != 0 && !now.IsZero() && now != n.last.After && now != n.last.Before:
			return conflict(p.pathNow(link), "is in the way, and is in no fileset with undo; move it away first")
		}
	}
	for _, s := range p.fill {
		if err := p.checkSource(s); err != nil {
			return err
		}
	}
	for _, s := range p.clear {
		if s.mode&unix.S_IFMT == unix.S_IFDIR && !wanted[s.fid] {
			if err := p.checkEmptied(s); err != nil {
				return err
			}
		}
	}
	return cmp.Or(p.checkUnlocked(), p.checkSaved(), p.failed)
}

// checkUnlocked refuses to begin on files that not even root may change.
func (p *plan) checkUnlocked() error {
	paths := map[format.FID]string{}
	for _, s := range slices.Concat(p.fill, p.clear) {
		paths[s.fid], paths[s.link.Parent] = s.path, path.Dir(s.path)
	}
	for _, r := range p.repairs {
		paths[r.FID] = r.path
	}
	for fid, path := range paths {
		var st unix.Statx_t
		p.note(p.tree.With(fid, func(fd int) error { return unix.Statx(fd, "", unix.AT_EMPTY_PATH, 0, &st) }))
		if st.Attributes&(unix.STATX_ATTR_APPEND|unix.STATX_ATTR_IMMUTABLE) != 0 {
			return format.Errorf(syscall.EPERM, "cannot roll back: %s is append-only or immutable; chattr changes that while the volume is stopped", format.Quote(path))
		}
	}
	return nil
}

// displaced returns how much data a repair cuts off or punches out, which it saves first.
func (p *plan) displaced(r repair) (bytes int64) {
	if r.Attrs.Kind() != unix.S_IFREG {
		return 0
	}
	file, err := p.tree.OpenFile(r.FID, unix.O_RDONLY|unix.O_NOATIME)
	if !p.note(err) {
		return 0
	}
	defer file.Close()
	count := func(start, end int64) {
		p.note(tree.EachRun(int(file.Fd()), start, end, func(_, length int64, isData bool) {
			if isData {
				bytes += length
			}
		}))
	}
	count(r.Attrs.Size, Everything.End)
	for _, piece := range r.pieces {
		if piece.Saved == hole {
			count(piece.Offset, piece.Offset+piece.Length)
		}
	}
	return bytes
}

// movedTo reports whether the file at a name has it in place of one that it had.
func (p *plan) movedTo(link tree.Link) bool {
	f := p.occupant(link)
	return uint32(f.Nlink) <= p.files[f.FID].Links && len(p.spare[f.FID]) == 0
}

func (p *plan) checkSource(s slot) error {
	if len(p.spare[s.fid]) > 0 || p.undo.parkedIn(s.fid) != 0 {
		return nil
	}
	f, err := p.tree.Stat(s.fid)
	switch {
	case !p.note(err) || f.Nlink == 0:
		return conflict(s.path, "was deleted outside the filesets with undo")
	case f.IsDir() || slices.ContainsFunc(p.absences, func(a *absence) bool { return a.fid == s.fid && a.to == 0 && !a.linked }):
		return conflict(s.path, "was moved out of the filesets with undo, and then moved again")
	}
	return nil
}

func (p *plan) checkEmptied(dir slot) error {
	return p.tree.List(dir.fid, func(_ int, entries []tree.Dirent) error {
		for _, d := range entries {
			link := tree.Link{Parent: dir.fid, Name: d.Name}
			if n := p.names[link]; n == nil || !n.target.IsZero() {
				return conflict(tree.Join(dir.path, d.Name), "has no undo, and is in a directory that would be removed")
			}
		}
		return nil
	})
}

// checkSaved makes sure that the old data is there, and that there is room to put it back.
func (p *plan) checkSaved() error {
	sizes := map[segmentID]int64{}
	var needed int64
	for _, r := range p.repairs {
		needed += p.displaced(r)
		for _, piece := range r.pieces {
			if piece.Saved == hole {
				continue
			}
			if _, known := sizes[piece.segment]; !known {
				var st unix.Stat_t
				p.note(unix.Fstatat(p.undo.dirFD(), piece.segment.name()+"/"+dataName, &st, 0))
				sizes[piece.segment] = st.Size
			}
			if needed += piece.Length; piece.Saved+piece.Length > sizes[piece.segment] {
				return format.Errorf(syscall.EBADMSG, "cannot roll back: the old data of %s is missing", format.Quote(r.path))
			}
		}
	}
	var fs unix.Statfs_t
	if p.note(unix.Fstatfs(p.tree.FD(), &fs)) && fs.Blocks > 0 && !p.tree.SharesBlocks() && int64(fs.Bfree)*fs.Frsize < needed {
		return format.Errorf(syscall.ENOSPC, "cannot roll back: that needs %d bytes of free space, for the old data and for what it replaces", needed)
	}
	return nil
}
