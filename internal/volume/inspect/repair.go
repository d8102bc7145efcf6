package inspect

// Each step of a repair is atomic, and follows the note that makes the next start
// give a gap. So a repair that was interrupted can be run again.

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// lossesInNotice keeps a notice to a line or two.
const lossesInNotice = 3

// Repair is what a repair has found and done.
type Repair struct {
	format.CheckReport
	// Lost says in words what could not be saved.
	Lost []string
	// Copies is the directory that has the files as they were; empty if all was sound.
	Copies string
}

// Repair keeps all that is sound in a state in which Check finds damage, and gives up the rest.
func (s *Stopped) Repair() (r Repair, err error) {
	f, err := s.examine()
	r.CheckReport = s.report(f)
	if err != nil || len(r.Damage) == 0 {
		return r, err
	}
	saved := f.definitions
	var lostDefinitions []string
	if len(f.inDefinitions) > 0 {
		saved, lostDefinitions = f.definitions.Salvageable()
	}
	volume, err := s.describeVolume(saved)
	if err != nil {
		return r, err
	}
	keep, err := s.makeDirs()
	if err != nil {
		return r, fmt.Errorf("state directory %s: %w", format.Quote(r.StateDir), err)
	}
	defer keep.Close()
	r.Copies = filepath.Join(r.StateDir, statedir.DamagedDirName)

	report, err := changelog.Repair(llog.DirFS(s.log), llog.UUID(volume.UUID), llog.DirFS(keep))
	for _, loss := range report.Lost {
		r.Lost = append(r.Lost, describeLoss(loss))
	}
	if err != nil {
		return r, err
	}
	if len(f.inDefinitions) > 0 {
		r.Lost = append(r.Lost, lostDefinitions...)
		if err := s.restoreDefinitions(f, saved, volume, llog.DirFS(keep)); err != nil {
			return r, err
		}
	}
	err = s.finishRepair(&r, undefinedFilesets(saved))
	return r, err
}

// makeDirs returns the directory for the copies, and makes that of the log if it is missing.
func (s *Stopped) makeDirs() (keep *os.File, err error) {
	keep, err = statedir.MakeOwn(s.fd(), statedir.DamagedDirName, 0o700)
	if err != nil || s.log != nil {
		return keep, err
	}
	s.log, err = statedir.MakeOwn(s.fd(), statedir.LogDirName, 0o700)
	if err != nil {
		keep.Close()
		return nil, err
	}
	return keep, nil
}

func describeLoss(loss llog.Loss) string {
	if loss.First == loss.Last {
		return fmt.Sprintf("record %v", loss.First)
	}
	return fmt.Sprintf("any records from %v to %v", loss.First, loss.Last)
}

// describeVolume makes the volume's description anew if that was lost.
func (s *Stopped) describeVolume(saved store.Snapshot) (store.Volume, error) {
	if v := saved.Volume(); v.Version != 0 {
		return v, nil
	}
	if s.backing == nil {
		return store.Volume{}, format.Errorf(syscall.EINVAL,
			"%s no longer says which files it belongs to; name their directory as well", store.FileName)
	}
	t, err := tree.New(s.backing.Fd, s.layout.Dir)
	if err != nil {
		return store.Volume{}, err
	}
	defer t.Close()
	v := store.Volume{Version: store.Version, UUID: store.UUID(s.uuid(saved)), Root: t.Root, Dir: []byte(s.layout.Dir)}
	if v.UUID == (store.UUID{}) {
		v.UUID = store.NewUUID()
	}
	return v, nil
}

func (s *Stopped) restoreDefinitions(f findings, saved store.Snapshot, volume store.Volume, keep llog.FS) error {
	if err := changelog.NoteRepair(llog.DirFS(s.log), 0); err != nil {
		return fmt.Errorf("note the repair: %w", err)
	}
	if f.definitions.Exists() {
		if err := llog.KeepCopy(keep, store.FileName, f.definitions.Bytes()); err != nil {
			return fmt.Errorf("keep a copy of %s: %w", store.FileName, err)
		}
	}
	usedID := uint32(f.census.Highest)
	for _, id := range undefinedFilesets(saved) {
		usedID = max(usedID, uint32(id))
	}
	return store.Restore(s.fd(), saved, volume, usedID)
}

// finishRepair keeps the marks and feeds of lost filesets, and leaves a notice for status.
func (s *Stopped) finishRepair(r *Repair, undefined []fileset.ID) error {
	db, err := store.Open(s.fd(), false)
	if err != nil {
		return err
	}
	defer db.Close()
	for _, id := range undefined {
		name, err := fileset.Redefine(db, id)
		if err != nil {
			return err
		}
		r.Lost = append(r.Lost, "the name of the fileset that is now called "+name)
	}
	text := "'lfs check --repair' found that " + r.Damage[0].String()
	if len(r.Lost) > 0 {
		text += "; lost: " + strings.Join(r.Lost[:min(len(r.Lost), lossesInNotice)], "; ")
	}
	if len(r.Lost) > lossesInNotice {
		text += "; and more"
	}
	return db.AddNotice(text)
}
