package command

// A feed's state is in STATE/VOLUME/FEED:
//
//	aside/SEQ-HASH.json  an entry that was set aside
//	memory.json          what a runner that ended in order leaves for the next

import (
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/llfeed/llfeed/format"
)

const memoryName = "memory.json"

// State is the directory in which the runner of one feed keeps what must outlast it.
// Nothing is made there until it is needed.
type State struct{ top, dir string }

// DefaultStateDir returns where state goes unless the user says otherwise.
func DefaultStateDir() string {
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "lfs")
	}
	if home := os.Getenv("HOME"); os.Geteuid() != 0 && home != "" {
		return filepath.Join(home, ".local", "state", "lfs")
	}
	return "/var/lib/lfs"
}

// StateOf returns a feed's state. It goes by names, so that making the feed again hides nothing.
func StateOf(stateDir, volume, feed string) (State, error) {
	top, err := filepath.Abs(stateDir)
	if err != nil {
		return State{}, stateError(err)
	}
	top = resolve(top)
	return State{top: top, dir: filepath.Join(top, volume, feed)}, nil
}

// resolve removes the symlinks from as much of a path as exists.
func resolve(path string) string {
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil && path != "/" {
		return filepath.Join(resolve(filepath.Dir(path)), filepath.Base(path))
	}
	return resolved
}

// holds reports whether an entry's path is state, which may lie in the volume.
func (s State) holds(path string) bool {
	rest, ok := strings.CutPrefix(path, s.top)
	if !ok || rest == "" {
		return false
	}
	own := strings.TrimPrefix(s.dir, s.top) + "/"
	return strings.HasPrefix(rest+"/", own) || strings.HasPrefix(own, rest+"/")
}

func stateError(err error) error {
	if bad, ok := errors.AsType[*fs.PathError](err); ok {
		return format.Errorf(format.ErrnoOf(err),
			"state %s: %v; --state chooses another directory", format.Quote(bad.Path), bad.Err)
	}
	return err
}

// recall returns what the last runner of this feed remembered. A file that cannot be
// used is ignored: mostly, some commands then run once more.
func (s State) recall(feedUUID string) *memory {
	m := &memory{}
	data, err := os.ReadFile(filepath.Join(s.dir, memoryName))
	readable := err == nil && json.Unmarshal(data, m) == nil
	hasNulls := slices.Contains(m.Runs, nil) || slices.Contains(m.Arrivals, nil)
	if !readable || hasNulls || m.Feed != feedUUID {
		m = &memory{Feed: feedUUID}
	}
	m.index()
	return m
}

func (s State) remember(m *memory) error {
	path := filepath.Join(s.dir, memoryName)
	if len(m.Runs) == 0 && len(m.Arrivals) == 0 && m.GapStart == nil {
		_ = os.Remove(path) // If it stays, it is about entries that will not come again.
		return nil
	}
	data, err := json.Marshal(m)
	return cmp.Or(err, stateError(writeDurably(path, data)))
}

// writeDurably replaces a file, so that a crash leaves the old or the new.
func writeDurably(path string, data []byte) error {
	dir := filepath.Dir(path)
	if err := makeDurably(dir); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, ".new-")
	if err != nil {
		return err
	}
	_, err = f.Write(append(data, '\n'))
	if err = cmp.Or(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		os.Remove(f.Name())
		return err
	}
	return syncDir(dir)
}

func makeDurably(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeDurably(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(filepath.Dir(dir))
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return cmp.Or(f.Sync(), f.Close())
}
