package sink

import (
	"context"
	"slices"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// Scope is the part of the volume that a feed reports on, as it was at one moment.
// A listing keeps within it, or would find files whose changes never come.
type Scope struct {
	// Roots are the paths of the files and directories that were added to the fileset.
	Roots map[format.FID]string
	// Pruned were removed from below a root.
	Pruned map[format.FID]bool

	volume llapi.Volume
	policy format.Policy
}

// Scope asks the server about the feed's fileset. To someone who only owns the
// feed it gives EPERM, with a Scope that knows just the feed's globs.
func (s *Session) Scope(ctx context.Context) (*Scope, error) {
	scope := &Scope{
		Roots: map[format.FID]string{}, Pruned: map[format.FID]bool{},
		volume: s.Client.Volume(), policy: s.Info.Policy,
	}
	set, err := s.Client.FilesetInfo(ctx, s.Info.Fileset)
	for _, m := range set.Members {
		if m.Pruned {
			scope.Pruned[m.FID] = true
		} else if !m.Missing && !scope.Excludes(m.Path) {
			scope.Roots[m.FID] = m.Path
		}
	}
	return scope, err
}

// DependsOnPaths reports whether renaming a directory can change which of the
// files below it are excluded.
func (s *Scope) DependsOnPaths() bool { return slices.ContainsFunc(s.policy.Exclude, spansNames) }

func spansNames(glob string) bool { return strings.Contains(strings.TrimSuffix(glob, "/"), "/") }

// Excludes reports whether a path is the server's own, or format.Policy.Exclude leaves it out.
func (s *Scope) Excludes(path string) bool {
	rel, inside := s.volume.Rel(path)
	return inside && (rel == format.StateDirName || s.policy.Excludes(path, rel))
}
