package bypass

import (
	"fmt"
	"slices"
	"strings"

	"github.com/llfeed/llfeed/format"
)

// Kind is a kind of way.
type Kind int

// The kinds of way.
const (
	// Mount is another mount of the file system, which ours does not cover.
	Mount Kind = iota
	// ForeignMount is a Mount in another namespace.
	ForeignMount
	// TopLevel is a Mount of the top level of btrfs, beside the subvolume that is in use.
	// Many hosts have one for their snapshots.
	TopLevel
	// Overlay is an overlay file system with a layer among the files, or above them.
	Overlay
	// Export is an NFS export of the files or a part of them, from before our mount.
	Export
	// ExportAbove is an NFS export of a directory above them.
	ExportAbove
	// Open is a process with a descriptor, a mapping, its working directory or its root there.
	Open
)

// Way is one way around a mount.
type Way struct {
	Kind Kind
	// Path is the mount point or the exported directory. It is empty for Open.
	Path string
	// Holder names a process or a namespace file. It is empty for what is in our own namespace.
	Holder string
	// Key is set for an overlay or an export that would look harmless once our mount hides
	// the path that it was given. Such a way is known again by its key.
	Key string

	// bind says that a mount shows another directory of the file system than our namespace's does.
	bind bool
}

// needsConfirming reports whether a way that is seen only once may have been none. A mount that
// somebody has made counts at first sight. But each new namespace begins with a copy of ours, and
// uncovers the files for a moment as it takes that apart; and the exports take several files to read.
func (w Way) needsConfirming() bool {
	isExport := w.Kind == Export || w.Kind == ExportAbove
	return isExport || (w.Holder != "" && !w.bind)
}

func (w Way) String() string {
	what := "the mount at "
	switch w.Kind {
	case Open:
		return "what " + w.Holder + " has open"
	case Export, ExportAbove:
		what = "the NFS export of "
	case Overlay:
		what = "the overlay at "
	case TopLevel:
		what = "the btrfs top level at "
	}
	if w.Holder == "" {
		return what + format.Quote(w.Path)
	}
	return what + format.Quote(w.Path) + " in the mount namespace of " + w.Holder
}

var remedies = map[Kind]string{
	Mount:        "unmount that, or bind it again from the volume once that runs",
	ForeignMount: "stop that container or process, and start it after the volume",
	TopLevel:     "mount the top level only while it is needed",
	Overlay:      "unmount the overlay",
	Export:       "withdraw the export with 'exportfs -u', and export it with fsid= once the volume runs",
	ExportAbove:  "withdraw the export above with 'exportfs -u', and export the volume itself with fsid=",
	Open:         "close what is open and cd out of it",
}

// Ways is a list that prints as part of a one-line message.
type Ways []Way

func (ways Ways) String() string {
	const shown = 5
	var names []string
	for _, way := range ways[:min(len(ways), shown)] {
		names = append(names, way.String())
	}
	text := strings.Join(names, ", ")
	if len(ways) > shown {
		text += fmt.Sprintf(" and %d more", len(ways)-shown)
	}
	return text
}

// has ignores the holder, which may be another process of the namespace at each reading.
func (ways Ways) has(way Way) bool {
	return slices.ContainsFunc(ways, func(other Way) bool { return other.Kind == way.Kind && other.Path == way.Path })
}

// Remedy says how to be rid of the ways.
func (ways Ways) Remedy() string {
	var steps []string
	for _, way := range ways {
		if step := remedies[way.Kind]; !slices.Contains(steps, step) {
			steps = append(steps, step)
		}
	}
	return strings.Join(steps, "; ")
}

// Obstacles returns the ways for which a start is refused.
func (ways Ways) Obstacles() Ways {
	return slices.DeleteFunc(slices.Clone(ways), func(way Way) bool { return way.Kind == TopLevel })
}

// Keys returns the keys of the ways that have one, in order.
func (ways Ways) Keys() []string {
	var keys []string
	for _, way := range ways {
		if way.Key != "" {
			keys = append(keys, way.Key)
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}
