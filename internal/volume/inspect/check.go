package inspect

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// feedLinks is what ties the stored feeds to their filesets.
const feedLinks store.Table[struct {
	Fileset fileset.ID `json:"fileset"`
}] = "feeds"

var errLogMissing = format.Errorf(syscall.EBADMSG, "the log is missing")

// RequireLog refuses a state that has feeds and no log, as those would start their numbers again.
func RequireLog(definitions *store.Store, logDir *os.File) error {
	feeds, err := feedLinks.All(definitions)
	if err == nil && len(feeds) > 0 && !statedir.HasLog(logDir) {
		return errLogMissing
	}
	return err
}

// WithRepairAdvice adds the way out to an error that tells of damage in a state.
func WithRepairAdvice(err error, statePath string) error {
	if errors.Is(err, syscall.EBADMSG) {
		return fmt.Errorf("%s: %w; see 'lfs check'", format.Quote(statePath), err)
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

// DefinitionsDamage returns the damage in the definitions. It looks for what is missing only in a
// sound file, as damage explains the rest.
func DefinitionsDamage(snap store.Snapshot, hasLog bool) []format.Damage {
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

// LogDamage converts what a check of the log has found.
func LogDamage(found []llog.Damage) (damage []format.Damage) {
	for _, d := range found {
		file := path.Join(statedir.LogDirName, d.File)
		damage = append(damage, format.Damage{File: file, Offset: d.Offset, Cause: d.Cause})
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
	f.definitions, err = store.Read(s.fd())
	if err != nil {
		return f, err
	}
	hasLog := statedir.HasLog(s.log)
	f.inDefinitions = DefinitionsDamage(f.definitions, hasLog)
	if hasLog {
		found, err := llog.Check(llog.ReadOnlyDirFS(s.log), s.uuid(f.definitions), f.census.Verify)
		f.inTheLog = LogDamage(found)
		return f, err
	}
	// With sound definitions and no feed, the first start was only cut short.
	if len(f.inDefinitions) > 0 || len(feedLinks.In(f.definitions)) > 0 {
		f.inTheLog = []format.Damage{{File: statedir.LogDirName, Cause: errLogMissing.Error()}}
	}
	return f, nil
}

func (s *Stopped) report(f findings) format.CheckReport {
	return format.CheckReport{
		StateDir: s.layout.StatePath(),
		Records:  f.census.Records,
		Damage:   append(f.inDefinitions, f.inTheLog...),
	}
}

// Check verifies the definitions and the log, and changes nothing. What a crash
// leaves behind is no damage.
func (s *Stopped) Check(context.Context) (format.CheckReport, error) {
	f, err := s.examine()
	return s.report(f), err
}
