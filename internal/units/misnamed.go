package units

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

// settingsEnding matches how the name of a file that was meant as settings may end.
// Backups, tokens and credentials end otherwise.
var settingsEnding = regexp.MustCompile(`(?i)(\.(service|conf|config|cfg|cnf|env|ini|txt))+$`)

// volumeKeyLine matches a line that tries to set one of volumeKeys, in whatever syntax.
var volumeKeyLine = regexp.MustCompile(`(?i)^[^#;/]*\b(mode|options?|dir|watch)\b`)

// otherUnitsDirs, below the settings directory, are for the units that read feeds.
var otherUnitsDirs = []string{"/sink", "/log"}

// findMisnamed looks for a file that was probably meant for an instance that has none: one
// that belongs to no other volume, and is named much like the directory or its last part.
func (etc Etc) findMisnamed(instance string) (string, error) {
	dir := PathOf(instance)
	nested := filepath.Join(etc.settingsDir(), dir+".conf")
	isForOtherUnit := slices.Contains(otherUnitsDirs, filepath.Dir(dir))
	if _, err := os.Lstat(nested); err == nil && !isForOtherUnit && wouldBeMissed(nested, dir) {
		return nested, nil
	}
	entries, err := os.ReadDir(etc.settingsDir())
	if err != nil && !os.IsNotExist(err) {
		return "", badSettings(etc.settingsDir(), format.ErrnoOf(err))
	}
	for _, entry := range entries {
		name := entry.Name()
		stem := settingsEnding.ReplaceAllString(name, "")
		namedAlike := resembles(strings.TrimPrefix(stem, unitPrefix), dir, stem != name)
		if entry.IsDir() || !namedAlike || etc.belongsElsewhere(name) {
			continue
		}
		if path := filepath.Join(etc.settingsDir(), name); wouldBeMissed(path, dir) {
			return path, nil
		}
	}
	return "", nil
}

// wouldBeMissed reports whether a file may have settings for dir that are not in effect. A
// list of paths or of credentials has none, and a drop-in may have had systemd read the file.
func wouldBeMissed(path, dir string) bool {
	lines, err := readLines(path)
	if err != nil {
		return true
	}
	assignments, err := parseAssignments(strings.Join(lines, "\n"))
	if err != nil {
		return slices.ContainsFunc(lines, volumeKeyLine.MatchString)
	}
	missed := false
	for _, a := range assignments {
		namesOtherDir := a.key == "DIR" && filepath.IsAbs(a.value) && filepath.Clean(a.value) != dir
		if namesOtherDir && filepath.Ext(path) == ".conf" {
			return false // It is for the unit that has the file's name.
		}
		if slices.Contains(volumeKeys, a.key) || isMisplacedSetting(a) {
			missed = missed || os.Getenv(a.key) != a.value
		}
	}
	return missed
}

// resembles compares letters and digits alone. A typo is allowed for only in
// a name that ends as settings do, or srv-data.conf~ would count.
func resembles(stem, dir string, allowTypos bool) bool {
	typed := letters(plainName(stem))
	whole := letters(dir)
	if typed == whole || typed == letters(filepath.Base(dir)) {
		return typed != ""
	}
	// Closest also takes an abbreviation, which here is the name of a parent.
	_, near := cli.Closest(typed, []string{whole})
	return allowTypos && near && len(typed) >= len(whole)-2
}

func letters(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// belongsElsewhere reports whether a file of the settings directory is some volume's own.
func (etc Etc) belongsElsewhere(name string) bool {
	instance, isSettings := strings.CutSuffix(name, ".conf")
	if !isSettings {
		return false
	}
	for _, enabled := range etc.enabled() {
		if slices.Contains(fileNames(enabled), name) {
			return true
		}
	}
	return etc.inUse(instance)
}
