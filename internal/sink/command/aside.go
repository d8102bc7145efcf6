package command

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

const asideName = "aside"

// Record is an entry whose command failed too often.
type Record struct {
	Entry    format.Entry
	Time     time.Time // when it was set aside
	Attempts int
	Error    string // of the last attempt
	File     string // removing it forgets the entry

	finished bool
}

// storedRecord is a Record's file.
type storedRecord struct {
	Path     string    `json:"path"` // quoted, for people
	Time     time.Time `json:"time"`
	Attempts int       `json:"attempts"`
	Error    string    `json:"error"`
	Finished bool      `json:"finished"`
	Entry    []byte    `json:"entry"` // in its binary form
}

// add sets a task aside, and returns the file. That is named after the entry, so
// one that a crash repeats is there once.
func (s State) add(t *task, attempts int, cause error) (string, error) {
	e := &t.entry
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %v %s", e.Time, e.FID, e.Path))
	file := filepath.Join(s.dir, asideName, fmt.Sprintf("%d-%x.json", e.Seq, sum[:8]))
	data, err := json.Marshal(storedRecord{
		Path: format.QuoteLine(e.Path), Time: time.Now().UTC(), Attempts: attempts, Error: cause.Error(),
		Finished: t.finished, Entry: e.Append(nil),
	})
	if err != nil {
		return "", err
	}
	return file, stateError(writeDurably(file, data))
}

// SetAside returns the entries that are set aside, oldest first.
func (s State) SetAside() ([]Record, error) {
	dir := filepath.Join(s.dir, asideName)
	files, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, stateError(err)
	}
	var records []Record
	for _, f := range files {
		if !strings.HasSuffix(f.Name(), ".json") {
			continue
		}
		switch record, err := readRecord(filepath.Join(dir, f.Name())); {
		case err == nil:
			records = append(records, record)
		case !errors.Is(err, fs.ErrNotExist): // A runner may be retrying them.
			return nil, stateError(err)
		}
	}
	slices.SortStableFunc(records, func(a, b Record) int {
		return cmp.Or(cmp.Compare(a.Entry.Epoch, b.Entry.Epoch), cmp.Compare(a.Entry.Seq, b.Entry.Seq))
	})
	return records, nil
}

func readRecord(file string) (Record, error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return Record{}, err
	}
	var stored storedRecord
	var raw format.Raw
	if err = json.Unmarshal(data, &stored); err == nil {
		raw, _, err = format.Split(stored.Entry)
	}
	r := Record{Time: stored.Time, Attempts: stored.Attempts, Error: stored.Error, File: file, finished: stored.Finished}
	if err != nil || raw.Decode(&r.Entry) != nil {
		return Record{}, format.Errorf(syscall.EBADMSG,
			"%s is no entry that was set aside; move it away", format.Quote(file))
	}
	return r, nil
}

func entriesAre(n int) string {
	if n == 1 {
		return "1 entry is"
	}
	return fmt.Sprintf("%d entries are", n)
}
