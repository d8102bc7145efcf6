package bypass

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// namespace is a mount namespace.
type namespace struct {
	table mounts.Table
	// holder names what keeps it in being. It is empty for our own.
	holder string
}

// target is the directory that our mount covers, or is to cover.
type target struct {
	// host is the mount in our namespace that holds the directory.
	host mounts.Mount
	// path leads to the directory from the root of its file system.
	path string
}

// overlaps reports whether a path in a file system is the target, a part of it or above it.
func (t target) overlaps(device uint64, path string) bool {
	return device == t.host.Device && (mounts.Within(path, t.path) || mounts.Within(t.path, path))
}

// shownBy reports whether a mount has any of the target's files, covered or not.
func (t target) shownBy(m mounts.Mount) bool {
	return t.overlaps(m.Device, m.Root) && !strings.HasSuffix(m.Root, "//deleted")
}

// reachedBy reports whether a lookup of path ends at or in the plain files, or else above them.
func (t target) reachedBy(table mounts.Table, path string) (inside, above bool) {
	m, found := table.Containing(path)
	if !found || !t.overlaps(m.Device, m.Inner(path)) {
		return false, false
	}
	inside = mounts.Within(m.Inner(path), t.path)
	return inside, !inside
}

// openMounts returns the mounts of a table in which a lookup can end at the plain files.
func (t target) openMounts(table mounts.Table) (open []mounts.Mount) {
	for _, m := range table {
		if !t.shownBy(m) {
			continue
		}
		entrance := m.Point
		if mounts.Within(t.path, m.Root) {
			entrance = m.Outer(t.path)
		}
		if end, _ := table.Containing(entrance); end.ID == m.ID {
			open = append(open, m)
		}
	}
	return open
}

// mountWays returns the ways through mounts. Our own namespace comes first in spaces. The
// copies that others have of a mount in it are left out, as they usually go with it.
func (t target) mountWays(spaces []namespace) (ways Ways) {
	own := map[[2]string]bool{}
	for _, space := range spaces {
		for _, m := range t.openMounts(space.table) {
			way := Way{Kind: Mount, Path: m.Point, Holder: space.holder, bind: m.Root != t.host.Root}
			place := [2]string{m.Point, m.Root}
			switch {
			case space.holder == "":
				own[place] = true
				if m.Type == "btrfs" && m.Root == "/" && t.host.Root != "/" {
					way.Kind = TopLevel
				}
			case own[place]:
				continue
			default:
				way.Kind = ForeignMount
			}
			ways = append(ways, way)
		}
	}
	return ways
}

// afterMounting returns the namespaces as they will be once a mount is put on the target, and
// the kernel has propagated it.
func (t target) afterMounting(spaces []namespace) []namespace {
	groups := receivingGroups(spaces, t.host.Group)
	after := slices.Clone(spaces)
	for i, space := range spaces {
		table := slices.Clone(space.table)
		for _, m := range space.table {
			receives := m.ID == t.host.ID || groups[m.Group] || groups[m.Master] || groups[m.Dominant]
			if receives && m.Device == t.host.Device && mounts.Within(t.path, m.Root) {
				table = mountOn(table, m, m.Outer(t.path))
			}
		}
		after[i].table = table
	}
	return after
}

// receivingGroups returns a peer group, and all the groups that get its mounts as slaves.
func receivingGroups(spaces []namespace, origin int) map[int]bool {
	if origin == 0 {
		return nil
	}
	slaves := map[int][]int{}
	seen := map[int]bool{0: true}
	for _, space := range spaces {
		for _, m := range space.table {
			seen[m.Group] = true
			if m.Group != 0 {
				slaves[m.Master] = append(slaves[m.Master], m.Group)
				slaves[m.Dominant] = append(slaves[m.Dominant], m.Group)
			}
		}
	}
	// A master that no table shows may be a link in the chain. It gets the benefit of the
	// doubt, as there is another look once the mount is there.
	queue := []int{origin}
	for _, space := range spaces {
		for _, m := range space.table {
			if !seen[m.Master] {
				queue = append(queue, m.Master)
			}
		}
	}
	groups := map[int]bool{}
	for ; len(queue) > 0; queue = queue[1:] {
		group := queue[0]
		if !groups[group] {
			groups[group] = true
			queue = append(queue, slaves[group]...)
		}
	}
	return groups
}

// mountOn adds a mount of ours to a table. As in the kernel, one that arrives by propagation
// goes beneath a mount that is in its place already.
func mountOn(table mounts.Table, parent mounts.Mount, point string) mounts.Table {
	added := mounts.Mount{ID: -parent.ID - 1, Parent: parent.ID, Root: "/", Point: point, Type: mounts.Type}
	for i, m := range table {
		if m.Parent == parent.ID && m.Point == point && m.ID != parent.ID {
			table[i].Parent = added.ID
		}
	}
	return append(table, added)
}

// overlayWays returns the overlays that have a layer in or above the plain files. An overlay
// holds its layers by private mounts that no table shows, so all there is to go by are the
// paths that it was given. known has the keys of those that were found before.
func (t target) overlayWays(spaces []namespace, known []string) (ways Ways) {
	judged := map[uint64]bool{}
	for _, space := range spaces {
		for _, m := range space.table {
			if m.Type != "overlay" || judged[m.Device] {
				continue
			}
			for _, layer := range layersOf(m) {
				key := fmt.Sprintf("overlay %d %q", m.Device, layer)
				inside, above := t.reachedBy(space.table, layer)
				// A container may have made the overlay with our paths, and then have left them.
				insideHere, _ := t.reachedBy(spaces[0].table, layer)
				reached := inside || above || insideHere
				if reached || slices.Contains(known, key) {
					judged[m.Device] = true
					ways = append(ways, Way{Kind: Overlay, Path: m.Point, Holder: space.holder, Key: key})
					break
				}
			}
		}
	}
	return ways
}

// layersOf returns the absolute paths among an overlay's layers.
func layersOf(m mounts.Mount) (layers []string) {
	for option := range strings.SplitSeq(m.Options, ",") {
		name, value, _ := strings.Cut(option, "=")
		value = mounts.Unescape(value)
		switch name {
		case "lowerdir":
			layers = append(layers, splitLayers(value, ':')...)
		case "upperdir", "workdir":
			layers = append(layers, splitLayers(value, 0)...)
		case "lowerdir+", "datadir+":
			layers = append(layers, value)
		}
	}
	layers = slices.DeleteFunc(layers, func(layer string) bool { return !filepath.IsAbs(layer) })
	for i, layer := range layers {
		layers[i] = filepath.Clean(layer)
	}
	return layers
}

// splitLayers splits a list in which a backslash protects the next byte.
func splitLayers(list string, separator byte) (layers []string) {
	var layer []byte
	for i := 0; i < len(list); i++ {
		switch {
		case list[i] == '\\' && i+1 < len(list):
			i++
			layer = append(layer, list[i])
		case list[i] == separator:
			layers = append(layers, string(layer))
			layer = nil
		default:
			layer = append(layer, list[i])
		}
	}
	return append(layers, string(layer))
}
