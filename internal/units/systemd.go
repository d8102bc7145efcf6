package units

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/llfeed/llfeed/format"
)

// isReadBySystemd reports whether the unit's EnvironmentFile= finds an instance's settings,
// and every version of systemd understands them as we do.
func isReadBySystemd(instance, path string) bool {
	if filepath.Base(path) != instance+".conf" || strings.Contains(instance, `\`) {
		return false
	}
	data, err := os.ReadFile(path)
	return err == nil && utf8.Valid(data) && !bytes.ContainsAny(data, "\\\x00\ufeff")
}

// CheckEnvironment fails unless systemd has put all of a settings file into this process's
// environment. It is for the units whose settings systemd does read. The file need not exist.
func CheckEnvironment(path string) error {
	if _, err := os.Lstat(path); os.IsNotExist(err) {
		return nil
	}
	assignments, err := readAssignments(path)
	if err != nil {
		return err
	}
	for _, a := range assignments {
		if _, set := os.LookupEnv(a.key); !set {
			return badSettings(path, fmt.Errorf(
				"line %d: systemd has passed over %s; write KEY=VALUE, in UTF-8 with no byte-order mark",
				a.line, format.Quote(a.key)))
		}
	}
	return nil
}
