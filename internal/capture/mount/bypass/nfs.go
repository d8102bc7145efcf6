package bypass

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

const (
	exportCache = "/proc/net/rpc/nfsd.export/"
	exportTable = "/var/lib/nfs/etab"
	nfsdThreads = "/proc/fs/nfsd/threads"
)

// exports are the directories that the kernel's NFS server offers.
type exports struct {
	// offered are those that exportfs has listed. Their paths are looked up when a client comes.
	offered []string
	// held are those that clients have used. The kernel keeps what their paths led to then,
	// whatever is mounted there later, until exportfs flushes its cache.
	held []string
	// flushed is the time of the last flush.
	flushed string
}

// readExports takes a file that cannot be read for a sign that there is no NFS server.
func readExports() exports {
	read := func(path string) string {
		text, _ := os.ReadFile(path)
		return strings.TrimSpace(string(text))
	}
	e := exports{flushed: read(exportCache + "flush")}
	if e.flushed == "" {
		return e
	}
	e.held = parseExports(read(exportCache + "content"))
	// The list outlasts a crash, and must not hold up a volume that starts before the server.
	if threads := read(nfsdThreads); threads != "" && threads != "0" {
		e.offered = parseExports(read(exportTable))
	}
	return e
}

// parseExports reads lines of "PATH<tab>CLIENT(OPTIONS)". It leaves out what gives no client a
// file: a refusal, a trial by exportfs, and a directory that only leads NFSv4 to an export.
func parseExports(text string) (paths []string) {
	for line := range strings.Lines(text) {
		path, rest, _ := strings.Cut(strings.TrimSpace(line), "\t")
		client, options, _ := strings.Cut(strings.TrimSuffix(rest, ")"), "(")
		isRefusal := options == ""
		isTrial := client == "-test-client-"
		onlyLeads := slices.Contains(strings.Split(options, ","), "v4root")
		if !strings.HasPrefix(path, "/") || isRefusal || isTrial || onlyLeads {
			continue
		}
		paths = append(paths, mounts.Unescape(path))
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// exportWays returns the exports that lead to the plain files. now is our namespace's table,
// and mounted is that table with our mount in it. known has the keys of ways found before.
//
// An export above the files is a way whenever it was made: the server opens a client's handle
// by its inode number, with no regard for what is mounted on the path to it.
func (t target) exportWays(e exports, now, mounted mounts.Table, known []string) (ways Ways) {
	paths := slices.Concat(e.held, e.offered)
	slices.Sort(paths)
	for _, path := range slices.Compact(paths) {
		key := fmt.Sprintf("export %s %q", e.flushed, path)
		inside, above := t.reachedBy(mounted, path)
		if slices.Contains(e.held, path) {
			inside, _ = t.reachedBy(now, path)
			inside = inside || slices.Contains(known, key)
		}
		if above {
			ways = append(ways, Way{Kind: ExportAbove, Path: path})
		} else if inside {
			ways = append(ways, Way{Kind: Export, Path: path, Key: key})
		}
	}
	return ways
}

// Exported returns a directory that the kernel's NFS server exports and that is in our mount
// on dir, or would be. It returns "" if there is none.
func Exported(table mounts.Table, dir string) string {
	e := readExports()
	top, _ := table.Top(dir)
	for _, path := range slices.Concat(e.offered, e.held) {
		m, _ := table.Containing(path)
		if mounts.Within(path, dir) || (top.Ours() && m.Device == top.Device) {
			return path
		}
	}
	return ""
}
