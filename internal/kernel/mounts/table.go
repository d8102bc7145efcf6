package mounts

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Type is the file system type of our mounts.
const Type = "fuse." + subtype

const subtype = "llfeed"

// Mount is one line of mountinfo.
type Mount struct {
	ID, Parent int
	Device     uint64 // st_dev
	Root       string // the directory of its file system that it shows
	Point      string
	Type       string
	Source     string
	// Options are those of its file system, split by commas. Each needs Unescape.
	Options string
	// Group is the peer group that it shares mounts with, and Master the one that it receives
	// them from. Dominant is a group further up that chain, given if no member of Master is
	// in the table. Each is 0 if there is none.
	Group, Master, Dominant int
}

// Ours reports whether some llfeed server made the mount.
func (m Mount) Ours() bool { return m.Type == Type }

// Table is the mounts of a namespace.
type Table []Mount

// ReadTable returns the mounts that the calling thread sees.
func ReadTable() (Table, error) { return readTable("/proc/thread-self/mountinfo") }

func readTable(path string) (Table, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, failure("read", path, err)
	}
	return ParseTable(path, string(text))
}

// ParseTable parses the text of the mountinfo file at path.
func ParseTable(path, text string) (Table, error) {
	var table Table
	for line := range strings.Lines(text) {
		m, ok := parseMount(strings.TrimSuffix(line, "\n"))
		if !ok {
			return nil, format.Errorf(unix.EBADMSG, "%s has a malformed line: %s", path, format.Quote(line))
		}
		table = append(table, m)
	}
	return table, nil
}

// parseMount reads "ID PARENT MAJOR:MINOR ROOT POINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS".
func parseMount(line string) (m Mount, ok bool) {
	head, tail, _ := strings.Cut(line, " - ")
	front := strings.Split(head, " ")
	back := strings.Split(tail, " ")
	if len(front) < 6 || len(back) < 3 {
		return m, false
	}
	var major, minor uint32
	if _, err := fmt.Sscanf(head, "%d %d %d:%d", &m.ID, &m.Parent, &major, &minor); err != nil {
		return m, false
	}
	m.Device = unix.Mkdev(major, minor)
	m.Root = Unescape(front[3])
	m.Point = Unescape(front[4])
	m.Type = Unescape(back[0])
	m.Source = Unescape(back[1])
	m.Options = back[2]
	for _, tag := range front[6:] {
		name, value, _ := strings.Cut(tag, ":")
		group, _ := strconv.Atoi(value) // The tags that matter have a number.
		switch name {
		case "shared":
			m.Group = group
		case "master":
			m.Master = group
		case "propagate_from":
			m.Dominant = group
		}
	}
	return m, true
}

// Unescape undoes the kernel's \ooo.
func Unescape(s string) string {
	var out []byte
	for i := 0; i < len(s); i++ {
		if s[i] == '\\' && i+4 <= len(s) {
			if b, err := strconv.ParseUint(s[i+1:i+4], 8, 8); err == nil {
				out = append(out, byte(b))
				i += 3
				continue
			}
		}
		out = append(out, s[i])
	}
	return string(out)
}

// walk returns the mounts that a lookup of path enters, in order. The order of
// the table is no guide, since a later mount can lie beneath an earlier one.
func (t Table) walk(path string) []Mount {
	var onPath, entered []Mount
	for _, m := range t {
		if Within(path, m.Point) {
			onPath = append(onPath, m)
		}
	}
	// Of two mounts with one parent, the one nearer the root hides the other.
	slices.SortStableFunc(onPath, func(a, b Mount) int { return len(a.Point) - len(b.Point) })
	next := slices.IndexFunc(onPath, func(m Mount) bool {
		return m.Parent == m.ID || !slices.ContainsFunc(onPath, func(p Mount) bool { return p.ID == m.Parent })
	})
	for next >= 0 {
		parent := onPath[next]
		entered = append(entered, parent)
		onPath = slices.Delete(onPath, next, next+1)
		next = slices.IndexFunc(onPath, func(m Mount) bool { return m.Parent == parent.ID })
	}
	return entered
}

// Containing returns the mount in which a lookup of path ends. There may be
// none in a chroot.
func (t Table) Containing(path string) (Mount, bool) {
	entered := t.walk(path)
	if len(entered) == 0 {
		return Mount{}, false
	}
	return entered[len(entered)-1], true
}

// Top returns the topmost mount at exactly dir.
func (t Table) Top(dir string) (Mount, bool) {
	if m, ok := t.Containing(dir); ok && m.Point == dir {
		return m, true
	}
	return Mount{}, false
}

// Below returns the mounts strictly below dir, other than those hidden by another.
func (t Table) Below(dir string) []Mount {
	var below []Mount
	for _, m := range t {
		if m.Point != dir && Within(m.Point, dir) {
			if top, ok := t.Top(m.Point); ok && top.ID == m.ID {
				below = append(below, m)
			}
		}
	}
	return below
}

// stacked counts our mounts at the top of the pile at dir.
func (t Table) stacked(dir string) int {
	n := 0
	for _, m := range slices.Backward(t.walk(dir)) {
		if m.Point != dir || !m.Ours() {
			break
		}
		n++
	}
	return n
}

// Inner converts a path in the mount to one from the root of its file system.
func (m Mount) Inner(path string) string {
	return filepath.Join(m.Root, strings.TrimPrefix(path, m.Point))
}

// Outer is the reverse of Inner.
func (m Mount) Outer(inner string) string {
	return filepath.Join(m.Point, strings.TrimPrefix(inner, m.Root))
}
