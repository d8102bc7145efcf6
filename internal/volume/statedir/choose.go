package statedir

import (
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// opener opens a directory that may be a state.
type opener func() (*os.File, error)

// stateSigns is what a directory shows of being a volume's state.
type stateSigns struct {
	// exists is true of a damaged state too.
	exists bool
	// uuid is zero unless the definitions can be read.
	uuid store.UUID
	// leftovers says that it has only what a volume keeps beside its files.
	leftovers bool
}

// signsOf finds no signs in a directory that cannot be opened.
func signsOf(open opener) (signs stateSigns) {
	dir, err := open()
	if err != nil {
		return signs
	}
	defer dir.Close()
	fd := int(dir.Fd())
	has := func(name string) bool {
		var st unix.Stat_t
		return unix.Fstatat(fd, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil
	}
	log, _ := OpenOwn(fd, LogDirName) // HasLog takes nil.
	defer log.Close()
	signs.exists = has(store.FileName) || HasLog(log)
	besideFiles := []string{UndoDirName, MovesDirName, format.FeedDirName}
	signs.leftovers = !has(LogDirName) && slices.ContainsFunc(besideFiles, has)
	return signs
}

// uuidOf is zero unless the definitions in a directory can be read.
func uuidOf(open opener) store.UUID {
	dir, err := open()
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
	wanted := c.usual
	if c.asked != "" {
		wanted = c.given
	}
	if c.pointer != nil {
		return c.followPointer(wanted)
	}
	files := format.Quote(c.files)
	usual := format.Quote(filepath.Join(c.files, format.StateDirName))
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

// followPointer is choose for files that have a pointer. wanted is what the flags lead to.
func (c stateChoice) followPointer(wanted stateSigns) (string, error) {
	last := string(c.pointer.State)
	sameFiles := string(c.pointer.Files) == c.files
	lastIsMeant := c.asked == last || (c.asked == "" && sameFiles)
	if c.pointed.exists && lastIsMeant {
		return last, nil
	}
	hasMoved := wanted.exists && wanted.uuid == c.pointer.UUID
	if hasMoved || c.lostToReboot() {
		return c.asked, nil
	}

	afresh := filepath.Join(c.files, format.StateDirName)
	if filepath.Dir(c.pointer.path) != afresh {
		afresh = c.pointer.path
	}
	if !sameFiles { // A snapshot must not take the state of its original.
		return "", format.Errorf(syscall.EEXIST, "%s was moved or copied from %s, which had its state in %s; "+
			"if it was moved, give that with --state; to start afresh, remove %s",
			format.Quote(c.files), format.Quote(string(c.pointer.Files)), format.Quote(last), format.Quote(afresh))
	}
	if c.pointed.exists {
		return "", format.Errorf(syscall.EEXIST,
			"%s has its state in %s, not in %s; start without --state; to start afresh, remove %s",
			format.Quote(c.files), format.Quote(last), format.Quote(c.asked), format.Quote(afresh))
	}
	return "", format.Errorf(syscall.ENOENT, "%s had its state in %s, and there is none now; mount its disk, "+
		"or give its new place with --state; to start afresh, remove %s",
		format.Quote(c.files), format.Quote(last), format.Quote(afresh))
}

// lostToReboot reports whether --state names a place on tmpfs again, which is empty now.
func (c stateChoice) lostToReboot() bool {
	if c.pointer == nil || !c.pointer.Volatile {
		return false
	}
	return !c.pointed.exists && c.asked == string(c.pointer.State)
}

// gatherChoice examines each place where the state could be.
func gatherChoice(l Layout, ps pointers) (c stateChoice, err error) {
	c = stateChoice{files: l.Files(), asked: l.State, usual: signsOf(ps.openReserved)}
	if l.State != "" {
		c.given = signsOf(ps.opener(l.State))
	}
	c.pointer, err = ps.read()
	if c.pointer == nil {
		return c, err
	}
	last, err := l.ResolveOutside("the state directory", string(c.pointer.State))
	if err == nil { // Otherwise it counts as missing.
		c.pointer.State = []byte(last)
		c.pointed = signsOf(ps.opener(last))
	}
	// Reading the definitions takes time, and is needed only to know a state that has moved.
	if l.State == "" {
		c.usual.uuid = uuidOf(ps.openReserved)
	} else if l.State != last {
		c.given.uuid = uuidOf(ps.opener(l.State))
	}
	return c, nil
}
