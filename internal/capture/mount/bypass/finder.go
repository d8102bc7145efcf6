package bypass

import (
	"errors"
	"os"
	"slices"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// Depth says how far a look goes. Each depth includes those before it.
type Depth int

// The depths.
const (
	// OwnMounts covers our own mount namespace and the NFS exports.
	OwnMounts Depth = iota
	// LikelyMounts covers the namespaces of processes and files, except those that were seen
	// to have no mount of the files at all. Most containers are such.
	LikelyMounts
	// AllMounts covers every namespace, also one that only a thread has.
	AllMounts
	// OpenFiles covers what every process has open.
	OpenFiles
)

// ErrUnmounted says that there is nothing to go around, as our mount is gone.
var ErrUnmounted = errors.New("the mount is gone")

// Finder looks for the ways around one mount. It is not safe for concurrent use.
type Finder struct {
	dir string
	// cover is our mount, or nil before it is attached.
	cover *mounts.Mount
	// known has the keys of the ways that have been found and are not known to have ended.
	known []string
	// apart has the namespaces with no mount of the files, each with its first keeper, as
	// the kernel uses the name of a namespace again.
	apart map[string]keeper
}

// NewFinder returns a Finder for a mount on dir. Until Mounted is called, it finds the ways
// that there would be.
func NewFinder(dir string) *Finder { return &Finder{dir: dir, apart: map[string]keeper{}} }

// Mounted says that our mount is on the directory now. known has the keys of the ways that an
// earlier server of that mount had found.
func (f *Finder) Mounted(known []string) error {
	table, err := mounts.ReadTable()
	if err != nil {
		return err
	}
	top, _ := table.Top(f.dir)
	f.cover = &top
	f.known = append(f.known, known...)
	return nil
}

// Look returns the ways around the mount. files is the plain directory, opened as the root of
// a mount of its own.
func (f *Finder) Look(depth Depth, files int) (Ways, error) {
	ways, err := f.lookAtMounts(depth)
	if err == nil && slices.ContainsFunc(ways, Way.needsConfirming) {
		var again Ways
		again, err = f.lookAtMounts(depth)
		ways = confirmed(ways, again)
	}
	if err != nil {
		return nil, err
	}
	if depth >= AllMounts {
		f.known = nil
	}
	f.remember(ways)
	if depth < OpenFiles {
		return ways, nil
	}
	own, err := mounts.ReadTable()
	if err != nil {
		return nil, err
	}
	t, _, err := f.locate(own)
	if err != nil {
		return nil, err
	}
	open, err := openWays(f.dir, files, t.host.Device)
	return append(ways, open...), err
}

// LookIn returns the ways that a table of our own namespace shows, whether or not they have lasted.
func (f *Finder) LookIn(own mounts.Table) (Ways, error) {
	ways, err := f.waysWith(own, OwnMounts)
	ways = confirmed(ways, nil)
	f.remember(ways)
	return ways, err
}

func (f *Finder) remember(ways Ways) {
	f.known = slices.Concat(f.known, ways.Keys())
	slices.Sort(f.known)
	f.known = slices.Compact(f.known)
}

// confirmed returns the ways that two readings have both found, or that need no confirming.
func confirmed(first, second Ways) (ways Ways) {
	for _, way := range second {
		if first.has(way) || !way.needsConfirming() {
			ways = append(ways, way)
		}
	}
	for _, way := range first {
		if !second.has(way) && !way.needsConfirming() {
			ways = append(ways, way)
		}
	}
	return ways
}

func (f *Finder) lookAtMounts(depth Depth) (Ways, error) {
	own, err := mounts.ReadTable()
	if err != nil {
		return nil, err
	}
	return f.waysWith(own, depth)
}

// waysWith reads what else it needs at a depth, given the table of our own namespace.
func (f *Finder) waysWith(own mounts.Table, depth Depth) (Ways, error) {
	t, visible, err := f.locate(own)
	if !visible {
		return nil, err
	}
	now := []namespace{{table: own}}
	if depth > OwnMounts {
		now = append(now, f.otherNamespaces(t, own, depth)...)
	}
	mounted := now
	if f.cover == nil {
		mounted = t.afterMounting(now)
	}
	return slices.Concat(
		t.mountWays(mounted),
		t.overlayWays(now, f.known),
		t.exportWays(readExports(), own, mounted[0].table, f.known),
	), nil
}

// locate finds the directory in our own table. In a chroot, its mount may not be visible.
func (f *Finder) locate(own mounts.Table) (t target, visible bool, err error) {
	if f.cover == nil {
		host, visible := own.Containing(f.dir)
		return target{host: host, path: host.Inner(f.dir)}, visible, nil
	}
	byID := func(id int) (mounts.Mount, bool) {
		i := slices.IndexFunc(own, func(m mounts.Mount) bool { return m.ID == id })
		if i < 0 {
			return mounts.Mount{}, false
		}
		return own[i], true
	}
	cover, visible := byID(f.cover.ID)
	if !visible || cover.Device != f.cover.Device {
		return target{}, false, ErrUnmounted
	}
	host := cover
	for visible && host.Ours() { // Dead mounts may lie beneath ours.
		host, visible = byID(host.Parent)
	}
	return target{host: host, path: host.Inner(cover.Point)}, visible, nil
}

// otherNamespaces reads the tables of the mount namespaces other than ours.
func (f *Finder) otherNamespaces(t target, own mounts.Table, depth Depth) (spaces []namespace) {
	all := keepers{of: map[string][]keeper{}}
	all.addProcesses(depth >= AllMounts)
	all.addFiles(own, "")
	ownName, _ := os.Readlink("/proc/thread-self/ns/mnt")
	apart := map[string]keeper{}
	for i := 0; i < len(all.names); i++ { // A table can bring more names.
		name := all.names[i]
		first := all.of[name][0]
		if name == ownName {
			continue
		}
		if depth < AllMounts && f.apart[name] == first {
			apart[name] = first
			continue
		}
		space, k, found := readNamespace(all.of[name])
		if !found {
			continue
		}
		if k.pid != 0 {
			all.addFiles(space.table, k.path+"/root")
		}
		if !slices.ContainsFunc(space.table, t.shownBy) {
			apart[name] = first
		}
		spaces = append(spaces, space)
	}
	f.apart = apart
	return spaces
}

// readNamespace asks one keeper after another, as any of them may have gone.
func readNamespace(candidates []keeper) (namespace, keeper, bool) {
	for _, k := range candidates {
		holder, ok := k.name()
		if !ok {
			continue
		}
		if table, err := k.readTable(); err == nil {
			return namespace{table: table, holder: holder}, k, true
		}
	}
	return namespace{}, keeper{}, false
}
