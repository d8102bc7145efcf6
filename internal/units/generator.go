package units

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/coreos/go-systemd/v22/unit"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// maxUnitName is systemd's limit on the length of a unit's name.
const maxUnitName = 255

// Generate writes into dir the dependencies that only the settings files and fstab can
// tell, as a systemd.generator(7) does. A volume that started ahead of the mount with its
// files or its state would record an empty directory.
func (etc Etc) Generate(dir string) error {
	var errs error
	for name, lines := range etc.dropIns() {
		dropIns := filepath.Join(dir, name+".d")
		text := "# Written by llfeed-generator\n[Unit]\n" + lines
		file := filepath.Join(dropIns, "llfeed.conf")
		errs = errors.Join(errs, os.MkdirAll(dropIns, 0o755), os.WriteFile(file, []byte(text), 0o644))
	}
	return errs
}

// dropIns returns lines to add, by the name of the unit.
func (etc Etc) dropIns() map[string]string {
	dropIns := map[string]string{}
	add := func(name, lines string) {
		if len(name+".d") <= maxUnitName {
			dropIns[name] = lines
		}
	}

	instances := etc.enabled()
	files, _ := os.ReadDir(etc.settingsDir()) // Most machines have none.
	for _, file := range files {
		if instance, found := strings.CutSuffix(file.Name(), ".conf"); found {
			instances = append(instances, instance)
		}
	}
	for _, instance := range instances {
		// Not find, which looks at the directories: they may be unmounted yet, or hang.
		paths := etc.existing(instance)
		if len(paths) == 0 {
			continue
		}
		// The unit reports a fault in its settings when it starts.
		if v, err := load(instance, paths[0], Defaults{}); err == nil {
			add(unitPrefix+instance+unitSuffix, requireMounts(v.Dir, v.Flag("--backing"), v.Flag("--state")))
		}
	}

	table, _ := os.ReadFile(filepath.Join(string(etc), "fstab")) // A machine may have none.
	for line := range strings.Lines(string(table)) {
		fields := strings.Fields(line)
		if len(fields) < 3 || strings.HasPrefix(fields[0], "#") || fields[2] != "llfeed" {
			continue
		}
		paths := []string{mounts.Unescape(fields[0])}
		for _, options := range fields[3:] {
			for option := range strings.SplitSeq(options, ",") {
				if state, found := strings.CutPrefix(option, "state="); found {
					paths = append(paths, mounts.Unescape(state))
				}
			}
		}
		name := unit.UnitNamePathEscape(filepath.Clean(mounts.Unescape(fields[1]))) + ".mount"
		add(name, "Wants=llfeed.target\nBefore=llfeed.target\n"+requireMounts(paths...))
	}
	return dropIns
}

// requireMounts returns a line for each absolute path. Where a unit file cannot spell
// a path, the nearest parent that it can stands in.
func requireMounts(paths ...string) string {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "%", "%%")
	var lines strings.Builder
	for _, path := range paths {
		if !filepath.IsAbs(path) {
			continue
		}
		path = filepath.Clean(path)
		for !utf8.ValidString(path) || strings.ContainsFunc(path, unicode.IsControl) {
			path = filepath.Dir(path)
		}
		lines.WriteString(`RequiresMountsFor="` + escape.Replace(path) + "\"\n")
	}
	return lines.String()
}
