package units

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// Etc is a directory laid out as /etc is.
type Etc string

// The parts of the name of a volume's unit, around its instance.
const (
	unitPrefix = "llfeed@"
	unitSuffix = ".service"
)

// settingsEnding matches how the name of a file that was meant as settings may end.
// Backups, tokens and credentials end otherwise.
var settingsEnding = regexp.MustCompile(`(?i)(\.(service|conf|config|cfg|cnf|env|ini|txt))+$`)

// volumeKeyLine matches a line that tries to set one of volumeKeys, in whatever syntax.
var volumeKeyLine = regexp.MustCompile(`(?i)^[^#;/]*\b(mode|options?|dir|watch)\b`)

var escapedByte = regexp.MustCompile(`\\x[0-9a-fA-F]{2}`)

// otherUnitsDirs, below the settings directory, are for the units that read feeds.
var otherUnitsDirs = []string{"/sink", "/log"}

func (etc Etc) settingsDir() string { return filepath.Join(string(etc), "llfeed") }

// enabled lists the instances of the volume's unit that something starts.
func (etc Etc) enabled() (instances []string) {
	links, _ := filepath.Glob(filepath.Join(string(etc), "systemd/system/*", unitPrefix+"?*"+unitSuffix))
	for _, link := range links {
		instances = append(instances, strings.TrimSuffix(strings.TrimPrefix(filepath.Base(link), unitPrefix), unitSuffix))
	}
	return instances
}

// unescape replaces each \xNN. go-systemd's own leaves the bytes from 0x80 up as they are.
func unescape(name string) string {
	return escapedByte.ReplaceAllStringFunc(name, func(escape string) string {
		plain, _ := hex.DecodeString(escape[2:]) // The pattern admits only digits.
		return string(plain)
	})
}

// PathOf returns the directory that an instance stands for.
func PathOf(instance string) string {
	return filepath.Clean("/" + unescape(strings.ReplaceAll(instance, "-", "/")))
}

// plainName is an instance without its escapes: srv-my-data for srv-my\x2ddata.
func plainName(instance string) string { return strings.ReplaceAll(unescape(instance), "/", "-") }

// fileNames returns the names that an instance's settings may have. The second is what a
// shell leaves of the first when it is not quoted, and what EnvironmentFile= looks for.
func fileNames(instance string) []string {
	return slices.Compact([]string{instance + ".conf", strings.ReplaceAll(instance, `\`, "") + ".conf", plainName(instance) + ".conf"})
}

// existing returns those of an instance's files that exist. A broken link does, since it
// must be reported.
func (etc Etc) existing(instance string) (paths []string) {
	for _, name := range fileNames(instance) {
		path := filepath.Join(etc.settingsDir(), name)
		if _, err := os.Lstat(path); !os.IsNotExist(err) {
			paths = append(paths, path)
		}
	}
	return paths
}

// find returns the path of an instance's settings, or "" if it is meant to have none.
func (etc Etc) find(instance string) (string, error) {
	proper := filepath.Join(etc.settingsDir(), instance+".conf")
	paths := etc.existing(instance)

	// srv-my-data.conf may be for /srv/my-data, but it is the proper name for /srv/my/data.
	plain := plainName(instance)
	if at := slices.Index(paths, filepath.Join(etc.settingsDir(), plain+".conf")); at >= 0 && plain != instance && etc.inUse(plain) {
		if len(paths) == 1 {
			return "", badSettings(paths[0], fmt.Errorf("it may be meant for %s; make %s for this volume, even if empty",
				format.Quote(PathOf(plain)), proper))
		}
		paths = slices.Delete(paths, at, at+1)
	}

	if len(paths) == 0 {
		stray, err := etc.findStray(instance)
		if err != nil || stray == "" {
			return "", err
		}
		return "", badSettings(stray, fmt.Errorf("no unit reads it; rename it to %s, or make that file, even if empty", proper))
	}
	for _, other := range paths[1:] {
		if !sameContent(paths[0], other) {
			return "", badSettings(other, fmt.Errorf("%s has other settings for the same volume; keep one of the two", paths[0]))
		}
	}
	return paths[0], nil
}

func sameContent(a, b string) bool {
	first, errFirst := readAssignments(a)
	second, errSecond := readAssignments(b)
	return errors.Join(errFirst, errSecond) == nil && slices.EqualFunc(first, second, func(x, y assignment) bool {
		return x.key == y.key && x.value == y.value
	})
}

// inUse reports whether an instance is enabled, or names a directory that exists.
func (etc Etc) inUse(instance string) bool {
	if slices.Contains(etc.enabled(), instance) {
		return true
	}
	_, err := mounts.Resolve(PathOf(instance))
	return err == nil && !strings.HasPrefix(instance, "-")
}

// findStray looks for a file that was probably meant for an instance that has none: one
// that belongs to no other volume, and is named much like the directory or its last part.
func (etc Etc) findStray(instance string) (string, error) {
	dir := PathOf(instance)
	nested := filepath.Join(etc.settingsDir(), dir+".conf")
	if _, err := os.Lstat(nested); err == nil && !slices.Contains(otherUnitsDirs, filepath.Dir(dir)) && wouldBeMissed(nested, dir) {
		return nested, nil
	}
	entries, err := os.ReadDir(etc.settingsDir())
	if err != nil && !os.IsNotExist(err) {
		return "", badSettings(etc.settingsDir(), format.ErrnoOf(err))
	}
	for _, entry := range entries {
		name := entry.Name()
		stem := settingsEnding.ReplaceAllString(name, "")
		if entry.IsDir() || !resembles(strings.TrimPrefix(stem, unitPrefix), dir, stem != name) || etc.belongsElsewhere(name) {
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
		if a.key == "DIR" && filepath.Ext(path) == ".conf" && filepath.IsAbs(a.value) && filepath.Clean(a.value) != dir {
			return false // It is for the unit that has the file's name.
		}
		if slices.Contains(volumeKeys, a.key) || isMisplacedSetting(a) {
			missed = missed || os.Getenv(a.key) != a.value
		}
	}
	return missed
}

// resembles compares letters and digits alone. A slip of the finger is allowed for only in
// a name that ends as settings do, or srv-data.conf~ would count.
func resembles(stem, dir string, allowSlips bool) bool {
	typed, whole := letters(plainName(stem)), letters(dir)
	if typed == whole || typed == letters(filepath.Base(dir)) {
		return typed != ""
	}
	// Closest also takes an abbreviation, which here is the name of a parent.
	_, near := cli.Closest(typed, []string{whole})
	return allowSlips && near && len(typed) >= len(whole)-2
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
