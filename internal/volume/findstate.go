package volume

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// stateSigns is what a directory shows of being a volume's state.
type stateSigns struct {
	// exists is true of a damaged state too.
	exists bool
	// uuid is zero unless the definitions can be read.
	uuid store.UUID
	// leftovers says that it has only what a volume keeps beside its files.
	leftovers bool
}

// signsOf examines a directory that has just been opened, or could not be.
func signsOf(dir *os.File, err error) (signs stateSigns) {
	if err != nil {
		return signs
	}
	defer dir.Close()
	fd := int(dir.Fd())
	has := func(name string) bool {
		var st unix.Stat_t
		return unix.Fstatat(fd, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil
	}
	log, _ := openOwnDir(fd, logDirName, 0, false) // hasLog takes nil.
	defer log.Close()
	signs.exists = has(store.FileName) || hasLog(log)
	signs.leftovers = !has(logDirName) && slices.ContainsFunc([]string{undoDirName, movesDirName, format.FeedDirName}, has)
	return signs
}

// signsAt examines a state outside the files. Its owner and mode are judged when it is opened.
func signsAt(path string) stateSigns { return signsOf(openDir(path)) }

func openDir(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
}

// uuidOf is zero unless the definitions in a directory that has just been opened can be read.
func uuidOf(dir *os.File, err error) store.UUID {
	if err != nil {
		return store.UUID{}
	}
	defer dir.Close()
	snap, err := store.Read(int(dir.Fd()))
	if err != nil {
		return store.UUID{}
	}
	return snap.Volume().UUID
}

// stateChoice is what is known when a start picks its state.
type stateChoice struct {
	files string // the directory with the files
	asked string // by --state; empty without
	// pointer is nil if there is none, and pointed is what is at its path.
	pointer *pointer
	pointed stateSigns
	// usual is what is in DIR/.lustre, and given what is at asked.
	usual, given stateSigns
	// deadOn is the volume's directory if a dead mount is on it that may be of these files.
	deadOn string
}

// choose returns the state's path, or "" for DIR/.lustre. It never lets a directory that
// shows signs of an earlier volume begin a new one.
func (c stateChoice) choose() (string, error) {
	files, usual := format.Quote(c.files), format.Quote(filepath.Join(c.files, format.StateDirName))
	wanted := c.usual
	if c.asked != "" {
		wanted = c.given
	}
	if c.pointer != nil {
		return c.followPointer(wanted)
	}
	switch {
	case wanted.exists:
		return c.asked, nil
	case c.usual.exists:
		return "", format.Errorf(syscall.EEXIST, "%s has its state in %s, and there is none in %s; start without --state, "+
			"or move the state there; to start afresh, remove %s", files, usual, format.Quote(c.asked), usual)
	case c.deadOn != "":
		return "", errOtherDeadMount(c.deadOn)
	case c.usual.leftovers:
		return "", format.Errorf(syscall.ENOENT, "%s belongs to a volume whose state is elsewhere; give the --state "+
			"that it was started with; to start afresh, remove %s", files, usual)
	}
	return c.asked, nil
}

func errOtherDeadMount(dir string) error {
	return format.Errorf(syscall.ENOENT, "%s has the dead mount of a volume whose state is elsewhere; give the --backing "+
		"or --state that it was started with; to start afresh, run 'lfs umount' first", format.Quote(dir))
}

func (c stateChoice) followPointer(wanted stateSigns) (string, error) {
	last := string(c.pointer.State)
	afresh := filepath.Join(c.files, format.StateDirName)
	if filepath.Dir(c.pointer.path) != afresh {
		afresh = c.pointer.path
	}
	switch {
	case c.pointed.exists && (c.asked == last || (c.asked == "" && string(c.pointer.Files) == c.files)):
		return last, nil
	case wanted.exists && wanted.uuid == c.pointer.UUID: // It has been moved.
		return c.asked, nil
	case c.lostToReboot():
		return c.asked, nil
	case string(c.pointer.Files) != c.files: // A snapshot must not take the state of its original.
		return "", format.Errorf(syscall.EEXIST, "%s was moved or copied from %s, which had its state in %s; if it was moved, "+
			"give that with --state; to start afresh, remove %s",
			format.Quote(c.files), format.Quote(string(c.pointer.Files)), format.Quote(last), format.Quote(afresh))
	case c.pointed.exists:
		return "", format.Errorf(syscall.EEXIST, "%s has its state in %s, not in %s; start without --state; to start afresh, remove %s",
			format.Quote(c.files), format.Quote(last), format.Quote(c.asked), format.Quote(afresh))
	}
	return "", format.Errorf(syscall.ENOENT, "%s had its state in %s, and there is none now; mount its disk, or give its new place "+
		"with --state; to start afresh, remove %s", format.Quote(c.files), format.Quote(last), format.Quote(afresh))
}

// lostToReboot reports whether --state names a place on tmpfs again, which is empty now.
func (c stateChoice) lostToReboot() bool {
	return c.pointer != nil && c.pointer.Volatile && !c.pointed.exists && c.asked == string(c.pointer.State)
}

// findState sets c.State to where the state of the files is, and reports whether there is one.
func (c *Config) findState(ps pointers, deadOn string) (exists bool, err error) {
	choice := stateChoice{files: c.files(), asked: c.State, deadOn: deadOn, usual: signsOf(ps.openReserved(false))}
	if choice.pointer, err = ps.read(); err != nil {
		return false, err
	}
	if c.State != "" {
		choice.given = signsAt(c.State)
	}
	if choice.pointer != nil {
		last, err := c.resolveOutside("the state directory", string(choice.pointer.State), "")
		if err == nil {
			choice.pointer.State, choice.pointed = []byte(last), signsAt(last)
		}
		if c.State == "" {
			choice.usual.uuid = uuidOf(ps.openReserved(false))
		} else if c.State != last {
			choice.given.uuid = uuidOf(openDir(c.State))
		}
	}
	if choice.lostToReboot() {
		slog.Warn("the state was on tmpfs and is gone, so the volume begins with no feeds", "state", c.State)
	}
	c.State, err = choice.choose()
	return choice.pointer != nil || choice.usual.exists || choice.given.exists, err
}

// checkFiles precedes the making of any state. It finds the one that there is, and refuses
// files that cannot be served. deadMount is the source of the dead mount on the directory, or "".
func (v *Volume) checkFiles(deadMount string) error {
	v.mountPoint = mountPoint{dir: v.cfg.Dir, root: v.tree.Root}
	if v.cfg.Backing != "" {
		v.mountPoint = bareMountPoint(v.cfg.Dir)
	}
	lastBacking, err := v.mountPoint.lastBacking()
	if !v.backingGiven && err != nil {
		return err
	}
	if !v.backingGiven && lastBacking != "" {
		return v.mountPoint.errForgotten(lastBacking)
	}
	var deadOn string
	otherFiles := lastBacking != "" && lastBacking != v.cfg.files()
	if deadMount != "" && !otherFiles {
		deadOn = v.cfg.Dir
	}
	asked, ps := v.cfg.State, pointersOf(v.cfg.files(), v.tree)
	hasState, err := v.cfg.findState(ps, deadOn)
	if err != nil {
		return err
	}
	if v.cfg.State != asked {
		v.Notes = append(v.Notes, fmt.Sprintf("the state is in %s, as it was at the last start", format.Quote(v.cfg.State)))
	}
	if deadMount != "" {
		if err := v.checkDeadMount(ps, deadMount, otherFiles); err != nil {
			return err
		}
	}
	return v.checkSubvolumes(deadMount == "", hasState)
}

// checkDeadMount lets only a start that names its files replace the dead mount of another volume.
func (v *Volume) checkDeadMount(ps pointers, source string, otherFiles bool) error {
	var uuid store.UUID
	if v.cfg.State == "" {
		uuid = uuidOf(ps.openReserved(false))
	} else {
		uuid = uuidOf(openDir(v.cfg.State))
	}
	otherState := uuid != store.UUID{} && !strings.HasSuffix(source, sourceSuffix(uuid))
	if !otherState && !otherFiles {
		return nil
	}
	if !v.backingGiven {
		return errOtherDeadMount(v.cfg.Dir)
	}
	v.Notes = append(v.Notes, fmt.Sprintf("the dead mount on %s was that of another volume", format.Quote(v.cfg.Dir)))
	return nil
}

// rememberState leaves the notes by which the next start finds this volume. It can run without.
func (v *Volume) rememberState() {
	if err := pointersOf(v.cfg.files(), v.tree).remember(v.cfg.State, v.state.fd, v.id.UUID); err != nil {
		v.store.Notify(fmt.Sprintf("cannot note where the state is, so the next start needs the same --state: %v", err))
	}
	if err := v.mountPoint.remember(v.cfg.Backing); err != nil {
		v.store.Notify(fmt.Sprintf("cannot note where the files are, so a start without --backing is not refused: %v", err))
	}
}

// remember leaves a pointer to a state, which is open as fd. For "" it removes the pointer.
func (ps pointers) remember(state string, fd int, uuid store.UUID) error {
	now := pointer{State: []byte(state), Files: []byte(ps.files), UUID: uuid, Root: ps.root}
	var fs unix.Statfs_t
	now.Volatile = unix.Fstatfs(fd, &fs) == nil && fs.Type == unix.TMPFS_MAGIC
	last, err := ps.read()
	if err != nil {
		return err
	}
	if state == "" && last != nil {
		return ps.remove()
	}
	if state != "" && (last == nil || !last.says(now)) {
		return ps.write(now)
	}
	return nil
}

// RememberStopped leaves the notes that a server of release 0.1.0 did not, from what that has
// said of itself before its stop. backing is empty for a volume that had none.
func RememberStopped(dir, backing, stateDir string) error {
	if backing != "" {
		if err := bareMountPoint(dir).remember(backing); err != nil {
			return err
		}
	}
	files := cmp.Or(backing, dir)
	if stateDir == filepath.Join(files, format.StateDirName) {
		return nil
	}
	top, err := mounts.OpenBacking(files)
	if err != nil {
		return err
	}
	defer top.Close()
	t, err := tree.New(top.Fd, files)
	if err != nil {
		return err
	}
	defer t.Close()
	state, err := openDir(stateDir)
	if err != nil {
		return err
	}
	defer state.Close()
	return pointersOf(files, t).remember(stateDir, int(state.Fd()), uuidOf(openDir(stateDir)))
}
