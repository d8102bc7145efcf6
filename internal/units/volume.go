package units

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

// volumeKeys say what to serve, and how.
var volumeKeys = []string{"MODE", "OPTIONS", "DIR"}

// unitValues are what the unit itself sets with Environment=.
var unitValues = map[string]string{"MODE": "mount", "OPTIONS": ""}

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// serverVariables are those that a server, or Go, reads.
var serverVariables = []string{
	"LFS_RUNTIME_DIR", "LFS_STATE_INDEX", "LFS_KERNEL_WITHOUT",
	"NATS_USER", "NATS_PASSWORD", "NATS_CREDS", "NATS_NKEY", "NATS_CERT", "NATS_KEY", "NATS_CA",
	"GODEBUG", "GOGC", "GOMAXPROCS", "GOMEMLIMIT", "GOTRACEBACK",
	"SSL_CERT_DIR", "SSL_CERT_FILE", "TMPDIR", "TZ",
	"HTTPS_PROXY", "NO_PROXY", "https_proxy", "no_proxy",
}

// Volume is what an instance of llfeed@.service is to serve.
type Volume struct {
	Dir     string
	Mode    string            // mount or watch
	Options []string          // flags of that command
	Env     map[string]string // variables for the server
	File    string            // where the settings came from, or ""
	Notes   []string          // what the administrator should know about them
}

// Defaults are the values of MODE and OPTIONS that the unit or a drop-in sets.
type Defaults struct{ Mode, Options string }

// Load finds and reads an instance's settings. A fault in them is EINVAL.
func (etc Etc) Load(instance string, defaults Defaults) (*Volume, error) {
	if instance == "" || strings.Contains(instance, "/") {
		return nil, format.Errorf(syscall.EINVAL, "%q is not the instance of a unit; see systemd-escape --path", instance)
	}
	path, err := etc.find(instance)
	if err != nil {
		return nil, err
	}
	return load(instance, path, defaults)
}

func load(instance, path string, defaults Defaults) (*Volume, error) {
	v := &Volume{File: path, Env: map[string]string{}}
	if path != "" {
		if err := v.readFile(); err != nil {
			return nil, err
		}
		if isReadBySystemd(instance, path) {
			v.takeOverrides()
		}
	}
	take := func(key, otherwise string) string {
		value, set := v.Env[key]
		delete(v.Env, key)
		if !set {
			return otherwise
		}
		return value
	}
	v.Dir = take("DIR", PathOf(instance))
	v.Mode = take("MODE", cmp.Or(defaults.Mode, "mount"))
	options, err := splitWords(take("OPTIONS", defaults.Options))
	v.Options = options
	switch {
	case err != nil:
		err = fmt.Errorf("OPTIONS: %w", err)
	case v.Mode != "mount" && v.Mode != "watch":
		err = fmt.Errorf("MODE is %q, but must be mount or watch", v.Mode)
	case !filepath.IsAbs(v.Dir):
		err = errors.New("DIR must be an absolute path")
	}
	if err != nil {
		return nil, badSettings(cmp.Or(path, unitPrefix+instance+unitSuffix), err)
	}
	return v, nil
}

// readFile puts every key of the file into Env.
func (v *Volume) readFile() error {
	assignments, err := readAssignments(v.File)
	if err != nil {
		return err
	}
	known := slices.Concat(volumeKeys, serverVariables)
	for _, a := range assignments {
		if !slices.Contains(known, a.key) {
			if isMisplacedSetting(a) {
				unknown := fmt.Errorf("line %d: unknown key %s", a.line, format.Quote(a.key))
				return badSettings(v.File, cli.Suggest(unknown, a.key, known))
			}
			// The commands of a drop-in may use it.
			unused := fmt.Errorf("%s: line %d: the server does not use %s", format.Quote(v.File), a.line, a.key)
			v.Notes = append(v.Notes, cli.Suggest(unused, a.key, known).Error())
		}
		if _, again := v.Env[a.key]; again {
			v.Notes = append(v.Notes, fmt.Sprintf("%s: line %d: %s is set again, and only the last value counts",
				format.Quote(v.File), a.line, a.key))
		}
		v.Env[a.key] = a.value
	}
	return nil
}

// isMisplacedSetting reports whether a line with an unknown key was probably meant to say
// what to serve or how, or sets no variable at all.
func isMisplacedSetting(a assignment) bool {
	_, isTypo := cli.Closest(a.key, append([]string{"DIRECTORY", "WATCH"}, volumeKeys...))
	return isTypo || !variableName.MatchString(a.key) || a.value == "watch" || strings.HasPrefix(a.value, "--")
}

// takeOverrides follows the reading of a file that systemd has read too. A variable that
// differs from it comes from a later EnvironmentFile=, in a drop-in. The unit's own values
// do not count, as they are also what is left when systemd may not open the file.
func (v *Volume) takeOverrides() {
	for _, key := range slices.Sorted(maps.Keys(v.Env)) {
		if value := os.Getenv(key); value != unitValues[key] && value != "" && value != v.Env[key] {
			v.Env[key] = value
			v.Notes = append(v.Notes, fmt.Sprintf("%s: a drop-in overrides %s", format.Quote(v.File), key))
		}
	}
}

// Args returns the arguments of lfs that serve the volume.
func (v *Volume) Args() []string {
	args := []string{v.Mode, v.Dir, "--foreground"}
	if name := filepath.Base(v.Dir); format.CheckName("volume", name) != nil {
		// A --name among the options comes later, and wins.
		args = append(args, "--name", fitName(name))
	}
	return append(args, v.Options...)
}

// fitName makes a volume's name of a directory's that is too long or not printable.
func fitName(name string) string {
	fit := []rune(cmp.Or(letters(name), "root"))
	for len(string(fit)) > format.MaxName {
		fit = fit[:len(fit)-1]
	}
	return string(fit)
}

// Fingerprint differs between settings that give different servers.
func (v *Volume) Fingerprint() string {
	parts := v.Args()
	for _, key := range slices.Sorted(maps.Keys(v.Env)) {
		parts = append(parts, key+"="+v.Env[key])
	}
	return fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(parts, "\x00"))))
}

// Flag returns the value that the options give a flag such as --state, or "".
func (v *Volume) Flag(flag string) (value string) {
	for i, option := range v.Options {
		if joined, found := strings.CutPrefix(option, flag+"="); found {
			value = joined
		} else if option == flag && i+1 < len(v.Options) {
			value = v.Options[i+1]
		}
	}
	return value
}
