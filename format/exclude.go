package format

import (
	"slices"
	"strings"
	"syscall"

	"github.com/bmatcuk/doublestar/v4"
)

// Excludes reports whether the policy leaves a path out. rel is that path relative to
// the volume's directory.
func (p *Policy) Excludes(path, rel string) bool {
	return slices.ContainsFunc(p.Exclude, func(glob string) bool { return excludes(glob, path, rel) })
}

// excludes tries a glob on a path and on each directory above it.
func excludes(glob, path, rel string) bool {
	if rel == "" {
		return false
	}
	glob = strings.TrimSuffix(glob, "/")
	if !strings.Contains(glob, "/") {
		for name := range strings.SplitSeq(rel, "/") {
			if doublestar.MatchUnvalidated(glob, name) {
				return true
			}
		}
		return false
	}
	if glob[0] != '/' {
		glob = strings.TrimPrefix(glob, "./")
		path = rel
	}
	for end := len(path); end > 0; end = strings.LastIndexByte(path[:end], '/') {
		if doublestar.MatchUnvalidated(glob, path[:end]) {
			return true
		}
	}
	return false
}

// CheckGlob refuses what cannot serve to exclude paths.
func CheckGlob(glob string) error {
	if strings.Trim(glob, "/") == "" || !doublestar.ValidatePattern(glob) {
		return Errorf(syscall.EINVAL, "bad glob %s", Quote(glob))
	}
	return nil
}
