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

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// Etc is a directory laid out as /etc is.
type Etc string

// The parts of the name of a volume's unit, around its instance.
const (
	unitPrefix = "llfeed@"
	unitSuffix = ".service"
)

var escapedByte = regexp.MustCompile(`\\x[0-9a-fA-F]{2}`)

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
	return slices.Compact([]string{
		instance + ".conf",
		strings.ReplaceAll(instance, `\`, "") + ".conf",
		plainName(instance) + ".conf",
	})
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
	at := slices.Index(paths, filepath.Join(etc.settingsDir(), plain+".conf"))
	if at >= 0 && plain != instance && etc.inUse(plain) {
		if len(paths) == 1 {
			return "", badSettings(paths[0], fmt.Errorf("it may be meant for %s; make %s for this volume, even if empty",
				format.Quote(PathOf(plain)), proper))
		}
		paths = slices.Delete(paths, at, at+1)
	}

	if len(paths) == 0 {
		misnamed, err := etc.findMisnamed(instance)
		if err != nil || misnamed == "" {
			return "", err
		}
		return "", badSettings(misnamed,
			fmt.Errorf("no unit reads it; rename it to %s, or make that file, even if empty", proper))
	}
	for _, other := range paths[1:] {
		if !sameContent(paths[0], other) {
			return "", badSettings(other,
				fmt.Errorf("%s has other settings for the same volume; keep one of the two", paths[0]))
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
