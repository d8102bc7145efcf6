package changelog

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

const (
	runName = "run"
	// runFileBlock keeps btrfs from storing the run file among its metadata, where
	// overwriting it would take space.
	runFileBlock = 4096
)

// Circumstances tell recovery what became of the files since the last run.
type Circumstances struct {
	// Boot and Mounts identify the kernel and its mounts of the tree and of the log.
	// While both stay the same, no written data can have been lost. Mounts is empty
	// if the kernel cannot tell its mounts apart.
	Boot, Mounts string
	// Covered says that the last run's mount has stood over the tree ever since.
	Covered bool
	// Foreign says that the tree is not the one that the last run had, but a copy.
	Foreign bool
	// HandedOver says that the last run has passed its capture to this one, with nothing
	// missed. OpenFiles are the intents of the files that are still open there.
	HandedOver bool
	OpenFiles  []Intent
}

// run is the JSON file that tells the next start how this one ended.
type run struct {
	Boot    string      `json:"boot"`
	Mounts  string      `json:"mounts"`
	Sync    bool        `json:"sync,omitempty"`
	Stopped format.Time `json:"stopped,omitempty"` // set by a clean stop
	// Repaired is an address after the last record that a repair has lost.
	Repaired llog.Address `json:"repaired,omitempty"`
	// Full stands alone, while the disk has no room for all that the server has in memory.
	Full bool `json:"full,omitempty"`
}

// loadRun returns the stored run, or the zero run if there is none to trust.
func loadRun(fsys llog.FS) (run, error) {
	text, err := llog.ReadFile(fsys, runName)
	if errors.Is(err, fs.ErrNotExist) {
		return run{}, nil
	}
	if err != nil {
		return run{}, err
	}
	var stored run
	if decoded := json.Unmarshal(text, &stored) == nil; !decoded {
		return run{}, nil
	}
	return stored, nil
}

// store writes the run file, whose last block it fills with spaces.
func (r run) store(fsys llog.FS) error {
	text, _ := json.Marshal(r) // Its fields cannot fail.
	padding := bytes.Repeat([]byte{' '}, runFileBlock-len(text)%runFileBlock)
	return llog.RewriteFile(fsys, runName, append(text, padding...))
}

// NoteRepair tells the next start that records before this address are about to be lost.
func NoteRepair(fsys llog.FS, before llog.Address) error {
	r, err := loadRun(fsys)
	if err != nil && !errors.Is(err, syscall.EBADMSG) {
		return err
	}
	r.Repaired = max(r.Repaired, before, 1)
	return r.store(fsys)
}

// past says how this run, the previous one, has ended.
func (r run) past(now Circumstances) Past {
	died := r.Stopped == 0
	lostCache := died && !r.cacheSurvived(now)
	return Past{
		Stopped:   r.Stopped,
		Covered:   died && now.Covered && !lostCache,
		LostCache: lostCache,
		Cause:     r.causeOfLoss(now),
		Synced:    r.Sync,
		Broken:    r.Repaired != 0 || now.Foreign,
	}
}

// cacheSurvived reports whether all that the last run wrote can still be read.
func (r run) cacheSurvived(now Circumstances) bool {
	if r.Boot == "" || r.Boot != now.Boot {
		return false
	}
	if r.undecided(now) { // A dead mount keeps the file system under it mounted.
		return now.Covered
	}
	return r.Mounts == now.Mounts
}

// undecided reports whether the machine has stayed up, but it is unknown if its disks have.
func (r run) undecided(now Circumstances) bool {
	return r.Boot != "" && r.Boot == now.Boot && (r.Mounts == "" || now.Mounts == "")
}

// causeOfLoss says why what the last run had not synced may be gone.
func (r run) causeOfLoss(now Circumstances) string {
	if r.Full {
		return "the server ended while the log's disk was full"
	}
	if r.undecided(now) {
		return "the server died, and a failure of the disk cannot be ruled out"
	}
	return "the power or the disk failed"
}

// CacheSurvived reports whether files that the last run did not sync are whole.
func (l *Log) CacheSurvived(now Circumstances) bool {
	r, err := loadRun(l.cfg.FS)
	return err == nil && !now.Foreign && !r.past(now).LostCache
}
