package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// readFile returns the contents of the file, or nil if there is no database.
func readFile(dir int) ([]byte, error) {
	fd, err := unix.Openat(dir, FileName, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", FileName, err)
	}
	f := os.NewFile(uintptr(fd), FileName)
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	contents := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	_, err = contents.ReadFrom(f)
	return contents.Bytes(), err
}

// verify refuses a database that is damaged, or has a newer format.
func verify(dir int) error {
	if isSound(dir) {
		return nil
	}
	snap, err := Read(dir)
	if err != nil {
		return err
	}
	if damage := snap.Damage(); len(damage) > 0 {
		return format.Errorf(syscall.EBADMSG, "%v", damage[0])
	}
	return nil
}

// isSound makes the checks of Read without copying the file or keeping its values, because the
// users of a mount wait for them in a restart. It reports false at any trouble, which Read then names.
func isSound(dir int) bool {
	fd, err := unix.Openat(dir, FileName, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return false
	}
	data, err := unix.Mmap(fd, 0, int(stat.Size), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Munmap(data) }() // It fails only for a range that is not mapped.
	sound := false
	err = guard(func() error { // A page that the disk cannot read is a fault.
		found := surveyTables(data, func(table string) bool { return table == string(volumes) })
		sound = len(found.damage) == 0
		return Snapshot{survey: found}.Volume().supported()
	})
	return sound && err == nil
}

// Snapshot is what a database held at one moment, as far as that can be read.
type Snapshot struct{ survey *survey }

// Read takes a snapshot of a database that nobody is changing. Damage is no
// error, but a newer format is.
func Read(dir int) (Snapshot, error) {
	data, err := readFile(dir)
	if err != nil {
		return Snapshot{}, err
	}
	return snapshotOf(data)
}

// snapshotOf takes what readFile has returned.
func snapshotOf(data []byte) (Snapshot, error) {
	snap := Snapshot{survey: surveyFile(data)}
	if data == nil {
		snap.survey.damage = []format.Damage{{File: FileName, Cause: "the file is missing"}}
	}
	return snap, snap.Volume().supported()
}

// Snapshot is Read for a database in use.
func (s *Store) Snapshot() (Snapshot, error) {
	s.changing.Lock()
	data, err := readFile(s.dir)
	s.changing.Unlock()
	if err != nil {
		return Snapshot{}, err
	}
	return snapshotOf(data)
}

// Damage lists what is wrong with the file.
func (snap Snapshot) Damage() []format.Damage { return slices.Clone(snap.survey.damage) }

// Exists reports whether there is a file at all.
func (snap Snapshot) Exists() bool { return snap.survey.data != nil }

// Bytes returns the file's contents.
func (snap Snapshot) Bytes() []byte { return snap.survey.data }

// Volume returns the volume's description, whose Version is 0 if there is none.
func (snap Snapshot) Volume() Volume {
	if all := volumes.In(snap); len(all) > 0 {
		return all[0]
	}
	return Volume{}
}

// In returns the table's values in a snapshot, without the damaged ones.
func (t Table[Value]) In(snap Snapshot) (values []Value) {
	for _, it := range snap.survey.itemsOf(string(t)) {
		var value Value
		// A newer format may not fit Value, and what does fit tells its version.
		_ = json.Unmarshal(it.value[checksumSize:], &value)
		values = append(values, value)
	}
	return values
}

// KeysIn yields the keys of the values that In returns, which costs far less.
func (t Table[Value]) KeysIn(snap Snapshot) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for _, it := range snap.survey.itemsOf(string(t)) {
			if !yield(it.key) {
				return
			}
		}
	}
}
