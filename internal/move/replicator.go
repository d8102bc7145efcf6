package move

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	// refuge is where a file goes whose destination has become impossible since the probe.
	refuge = "lost+found"
	// overdue is how long a staged file waits before status tells of it.
	overdue = format.Time(time.Minute)

	maxCalledOff = 1024
)

func stagedName(cookie format.Cookie) string { return fmt.Sprint(uint64(cookie)) }

// Probe refuses a destination that cannot be had now.
func (m *Mover) Probe(req *rpc.ProbeRequest) (*rpc.ProbeReply, error) {
	if m.mount == nil {
		return nil, ErrNeedsMount
	}
	destination := string(req.GetDestination())
	dir, _, err := m.cfg.Tree.Resolve(path.Dir(destination))
	if err == nil {
		_, _, err = m.examine(tree.Link{Parent: dir.FID, Name: tree.Base(destination)}, !req.GetNoReplace())
	}
	return &rpc.ProbeReply{Uuid: m.cfg.UUID, Dir: rpc.NewFID(dir.FID)}, err
}

// examine returns a name's place, and the file that would be replaced or nil.
func (m *Mover) examine(link tree.Link, replace bool) (tree.Place, *tree.File, error) {
	t := m.cfg.Tree
	place, err := t.PlaceOfLink(link)
	if err != nil {
		return place, nil, err
	}
	var victim *tree.File
	switch f, statErr := t.StatLink(link); {
	case link.Name == "" || link.Name == "." || link.Name == ".." || t.Reserved(link.Parent, link.Name):
		err = syscall.EINVAL
	case errors.Is(statErr, syscall.ENOENT):
	case statErr != nil:
		err = statErr
	case f.IsDir():
		err = syscall.EISDIR
	case !replace:
		err = syscall.EEXIST
	default:
		victim = &f
	}
	if err != nil {
		return place, nil, fmt.Errorf("%s: %w", format.Quote(place.Path), err)
	}
	return place, victim, m.mayName(place, victim)
}

// Stage takes a part of a file.
func (m *Mover) Stage(req *rpc.StageRequest) error {
	if m.mount == nil {
		return ErrNeedsMount
	}
	if err := m.stage(req); err != nil {
		return format.Errorf(format.ErrnoOf(err), "cannot store the file in %s: %v", format.Quote(m.cfg.Tree.Dir), format.ErrnoOf(err))
	}
	return nil
}

func (m *Mover) stage(req *rpc.StageRequest) error {
	dir, err := m.cfg.OpenDir(true)
	if err != nil {
		return err
	}
	defer dir.Close()
	name := stagedName(format.Cookie(req.GetCookie()))
	var spec undo.Spec
	if req.GetFirst() || req.GetLast() {
		if spec, err = replica.SpecOf(req.GetFile()); err != nil {
			return err
		}
	}
	var file *os.File
	if req.GetFirst() {
		file, err = spec.Make(int(dir.Fd()), name)
	} else { // Only a regular file comes in parts.
		var fd int
		fd, err = unix.Openat(int(dir.Fd()), name, unix.O_WRONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		file = os.NewFile(uintptr(fd), name)
	}
	if err != nil {
		return err
	}
	defer file.Close()
	if m.wasCalledOff(format.Cookie(req.GetCookie())) {
		return cmp.Or(unstage(dir, name), error(syscall.ECANCELED))
	}
	for _, chunk := range req.GetChunks() {
		if _, err := file.WriteAt(chunk.GetData(), chunk.GetOffset()); err != nil {
			return err
		}
	}
	if !req.GetLast() {
		return nil
	}
	var st unix.Stat_t
	if err = unix.Fstat(int(file.Fd()), &st); err == nil {
		err = spec.Impose(int(file.Fd()), &st, false)
	}
	switch {
	case err != nil:
		return err
	case spec.Kind() != unix.S_IFREG: // It cannot be opened for a sync of its own.
		return m.cfg.Tree.Sync()
	}
	return errors.Join(file.Sync(), dir.Sync())
}

func unstage(dir *os.File, name string) error {
	if err := unix.Unlinkat(int(dir.Fd()), name, 0); err != nil && err != unix.ENOENT {
		return err
	}
	return dir.Sync()
}

func (m *Mover) callOff(cookie format.Cookie) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.calledOff = append(m.calledOff[max(len(m.calledOff)-maxCalledOff, 0):], cookie)
}

func (m *Mover) wasCalledOff(cookie format.Cookie) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Contains(m.calledOff, cookie)
}

// Settle gives a staged file its name, or removes it. With none, that was done before.
func (m *Mover) Settle(req *rpc.SettleRequest) error {
	if req.GetUuid() != m.cfg.UUID {
		return format.Errorf(syscall.ENODEV, "the file is for another volume")
	}
	var record format.Entry
	raw, _, err := format.Split(req.GetRecord())
	if err == nil {
		err = cmp.Or(raw.Decode(&record), m.cfg.Log.Observe(format.Epoch(req.GetEpoch())))
	}
	if err != nil {
		return err
	}
	dir, err := m.cfg.OpenDir(true)
	if err != nil {
		return err
	}
	defer dir.Close()
	if !req.GetCommit() {
		m.callOff(record.Cookie)
		return unstage(dir, stagedName(record.Cookie))
	}
	if m.mount == nil {
		if _, err := m.cfg.Tree.StatAt(int(dir.Fd()), stagedName(record.Cookie)); errors.Is(err, syscall.ENOENT) {
			return m.cfg.Tree.Sync()
		}
		return ErrNeedsMount
	}
	placed := tree.Link{Parent: record.Parent, Name: tree.Base(record.Path)}
	err = m.alone(func(mount undo.Mount) error {
		f, err := m.cfg.Tree.StatAt(int(dir.Fd()), stagedName(record.Cookie))
		if errors.Is(err, syscall.ENOENT) {
			return nil
		} else if err != nil {
			return err
		}
		arrive := func() error { return m.arrive(mount, &record, dir, &f, placed) }
		cause := arrive()
		if cause == nil || llog.IsFull(cause) || errors.Is(cause, syscall.EROFS) || errors.Is(cause, syscall.EIO) {
			return cause // Time may cure these.
		}
		if placed, err = m.refugeFor(mount, &record); err == nil {
			err = arrive()
		}
		if err == nil {
			m.cfg.Notify(fmt.Sprintf("%s could not be moved to %s (%v), and is now %s", format.Quote(record.OldPath), format.Quote(record.Path),
				format.ErrnoOf(cause), format.Quote(m.cfg.Tree.Abs(refuge+"/"+placed.Name))))
		}
		return err
	})
	if err != nil {
		return err
	}
	return errors.Join(m.commit(placed.Parent), dir.Sync())
}

// arrive renames a staged file into the tree.
func (m *Mover) arrive(mount undo.Mount, record *format.Entry, stage *os.File, f *tree.File, link tree.Link) error {
	place, victim, err := m.examine(link, record.Flags&mayReplace != 0)
	if err != nil {
		return err
	}
	x := &changelog.Crossing{Inwards: true, Event: &changelog.Event{Entry: format.Entry{
		Type: format.TypeRename, Cookie: record.Cookie, Caller: record.Caller, OldPath: record.OldPath,
	}}}
	f.Describe(&x.Entry)
	if x.SetPlace(place); victim != nil {
		if x.Other, x.Flags = victim.FID, format.FlagReplaced; victim.Nlink == 1 {
			x.Flags |= format.FlagLastLink
		}
	}
	takeover, err := m.cfg.Filesets.PrepareTakeover(x.Other, f.FID)
	if err != nil {
		return err
	}
	err = m.cfg.Tree.With(link.Parent, func(dir int) error {
		return m.cross(x, undo.Name{Place: place, DirFD: dir, Before: victim, After: f, Loses: victim != nil}, func() error {
			return unix.Renameat(int(stage.Fd()), stagedName(record.Cookie), dir, link.Name)
		})
	})
	_ = takeover.Finish(err == nil, x.Flags&format.FlagLastLink != 0) // A fileset then keeps a member that is gone.
	if err != nil {
		return err
	}
	if victim != nil {
		mount.Moved(victim, link, tree.Link{})
	}
	mount.Moved(f, tree.Link{}, link)
	return nil
}

// refugeFor returns a name in a directory that only root can enter, which it makes if need be.
func (m *Mover) refugeFor(mount undo.Mount, record *format.Entry) (tree.Link, error) {
	t := m.cfg.Tree
	link, place := tree.Link{Parent: t.Root, Name: refuge}, tree.Place{Path: t.Dir}.Below(t.Root, refuge)
	dir, err := t.StatLink(link)
	if errors.Is(err, syscall.ENOENT) {
		if err = m.mayName(place, nil); err == nil {
			dir, err = m.makeRefuge(mount, link, place, record.Caller)
		}
	}
	if err == nil && (!dir.IsDir() || dir.Uid != 0 || dir.Mode&0o077 != 0) {
		err = format.Errorf(syscall.EPERM, "its place is gone or taken, and %s is not a directory that only root can enter", format.Quote(place.Path))
	}
	return tree.Link{Parent: dir.FID, Name: "moved-" + stagedName(record.Cookie)}, err
}

func (m *Mover) makeRefuge(mount undo.Mount, link tree.Link, place tree.Place, who format.Caller) (dir tree.File, err error) {
	t, log := m.cfg.Tree, m.cfg.Log
	op, err := m.cfg.Undo.BeforeNames(who, undo.Name{Place: place, DirFD: t.FD()})
	if err != nil {
		return dir, err
	}
	ev := &changelog.Event{Entry: format.Entry{Type: format.TypeCreate, Caller: who, Mode: unix.S_IFDIR, Cookie: op.Cookie()}}
	ev.SetPlace(place)
	intent, err := log.Intend(ev)
	if err == nil {
		err = unix.Mkdirat(t.FD(), link.Name, 0o700)
	}
	if op.Done(err == nil); err == nil {
		dir, err = t.StatLink(link)
	}
	if err != nil {
		return dir, errors.Join(err, log.Finish(changelog.Step{Settles: intent}))
	}
	dir.Describe(&ev.Entry)
	mount.Moved(&dir, tree.Link{}, link)
	return dir, errors.Join(log.Finish(changelog.Step{Event: ev, Settles: intent}), m.commit(t.Root))
}

// waiting names the staged files whose originators have gone quiet.
func (m *Mover) waiting() (problems []string) {
	dir, err := m.cfg.OpenDir(false)
	if err != nil { // Nothing was ever moved here.
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(100) // Those are enough to tell of.
	for _, name := range names {
		if f, err := m.cfg.Tree.StatAt(int(dir.Fd()), name); err == nil && format.Now()-f.Changed() > overdue {
			problems = append(problems, fmt.Sprintf("a file that was being moved here waits as %s/moves/%s for its volume to run again",
				format.StateDirName, format.Quote(name)))
		}
	}
	return problems
}
