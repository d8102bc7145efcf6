package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// readFile returns nil if there is no database.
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
	return io.ReadAll(f)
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
	snap := Snapshot{surveyFile(data)}
	if data == nil {
		snap.survey.damage = []format.Damage{{File: FileName, Cause: "the file is missing"}}
	}
	return snap, snap.Volume().supported()
}

// Snapshot is Read for a database in use.
func (s *Store) Snapshot() (Snapshot, error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	return Read(s.dir)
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
	for _, found := range snap.survey.tables {
		if found.name != string(t) {
			continue
		}
		for _, it := range found.items {
			var value Value
			// A newer format may not fit Value, and what does fit tells its version.
			_ = json.Unmarshal(it.value[4:], &value)
			values = append(values, value)
		}
	}
	return values
}
