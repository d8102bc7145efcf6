package volume

import (
	"context"
	"fmt"
	"os"
	"path"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
)

// feedLinks is what ties the stored feeds to their filesets.
const feedLinks store.Table[struct {
	Fileset fileset.ID `json:"fileset"`
}] = "feeds"

var errLogMissing = format.Errorf(syscall.EBADMSG, "the log is missing")

func hasLog(dir *os.File) bool {
	if dir == nil {
		return false
	}
	names, err := llog.ReadOnlyDirFS(dir).List()
	return err != nil || len(names) > 0 // Whoever reads on meets the error.
}

// requireLog keeps feeds from starting their numbers again in a new log.
func (v *Volume) requireLog() error {
	feeds, err := feedLinks.All(v.store)
	if err == nil && len(feeds) > 0 && !hasLog(v.state.log) {
		return errLogMissing
	}
	return err
}

func undefinedFilesets(snap store.Snapshot) []fileset.ID {
	var needed []fileset.ID
	for _, link := range feedLinks.In(snap) {
		needed = append(needed, link.Fileset)
	}
	return fileset.Undefined(snap, needed)
}

// definitionsDamage looks for what is missing only in a sound file, as damage explains the rest.
func definitionsDamage(snap store.Snapshot, hasLog bool) []format.Damage {
	damage := snap.Damage()
	if len(damage) > 0 {
		return damage
	}
	if hasLog && snap.Volume().Version == 0 {
		damage = append(damage, format.Damage{File: store.FileName, Cause: "it is empty, though there is a log"})
	}
	for _, id := range undefinedFilesets(snap) {
		damage = append(damage, format.Damage{File: store.FileName, Cause: fmt.Sprintf("fileset %d has no definition", id)})
	}
	return damage
}

func logDamage(found []llog.Damage) (damage []format.Damage) {
	for _, d := range found {
		damage = append(damage, format.Damage{File: path.Join(logDirName, d.File), Offset: d.Offset, Cause: d.Cause})
	}
	return damage
}

// findings are what a check of a stopped volume has seen.
type findings struct {
	definitions             store.Snapshot
	census                  changelog.Census
	inDefinitions, inTheLog []format.Damage
}

func (s *Stopped) examine() (f findings, err error) {
	if f.definitions, err = store.Read(s.fd()); err != nil {
		return f, err
	}
	f.inDefinitions = definitionsDamage(f.definitions, hasLog(s.log))
	var found []llog.Damage
	if hasLog(s.log) {
		found, err = llog.Check(llog.ReadOnlyDirFS(s.log), s.uuid(f.definitions), f.census.Verify)
		f.inTheLog = logDamage(found)
	} else if len(f.inDefinitions) > 0 || len(feedLinks.In(f.definitions)) > 0 { // Otherwise the first start was cut short.
		f.inTheLog = []format.Damage{{File: logDirName, Cause: errLogMissing.Error()}}
	}
	return f, err
}

func (s *Stopped) report(f findings) format.CheckReport {
	return format.CheckReport{StateDir: s.cfg.statePath(), Records: f.census.Records, Damage: append(f.inDefinitions, f.inTheLog...)}
}

// Check verifies the definitions and the log, and changes nothing. What a crash
// leaves behind is no damage.
func (s *Stopped) Check(context.Context) (format.CheckReport, error) {
	f, err := s.examine()
	return s.report(f), err
}
