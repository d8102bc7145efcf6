package liveness

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/rpc"
)

// freshness is how long the mount table and a server's answer are taken to hold, so that
// a long list of paths does not cost a ping each.
const freshness = 100 * time.Millisecond

// knownMounts says which servers answer for which mount points, at one moment.
type knownMounts struct {
	runtimeDir string
	read       time.Time
	points     map[string]rpc.Home
	answered   sync.Map // the homes whose servers have answered since, as keys
}

// lastMounts is the latest reading of the mount table, which the whole process shares.
var lastMounts struct {
	mu    sync.Mutex // guards known, and is held during a reading so that only one is made
	known *knownMounts
}

func currentMounts(runtimeDir string) *knownMounts {
	lastMounts.mu.Lock()
	defer lastMounts.mu.Unlock()
	known := lastMounts.known
	if known == nil || known.runtimeDir != runtimeDir || time.Since(known.read) > freshness {
		lastMounts.known = readMounts(runtimeDir)
	}
	return lastMounts.known
}

// readMounts goes by device numbers, so that it finds the bind mounts of a volume too.
// Without /proc or the runtime directory it finds nothing, and paths are not guarded.
func readMounts(runtimeDir string) *knownMounts {
	table, _ := mounts.ReadTable()
	homes, _ := rpc.Homes(runtimeDir)
	byPoint := map[string]rpc.Home{}
	for _, home := range homes {
		dir, _ := home.Dir()
		byPoint[home.FeedDir()] = home
		if _, taken := byPoint[dir]; !taken || isListening(home) { // A dead server may have announced it too.
			byPoint[dir] = home
		}
	}
	byDevice := map[uint64]rpc.Home{}
	for _, m := range table {
		if home, announced := byPoint[m.Point]; announced && m.Ours() {
			byDevice[m.Device] = home
		}
	}
	known := &knownMounts{runtimeDir: runtimeDir, points: map[string]rpc.Home{}}
	for _, m := range table {
		if home, served := byDevice[m.Device]; served {
			known.points[m.Point] = home
		}
	}
	known.read = time.Now()
	return known
}

// homeOf returns the home of the innermost server's mount around dir.
func (k *knownMounts) homeOf(dir string) (rpc.Home, bool) {
	for len(k.points) > 0 && dir != "" {
		if home, served := k.points[dir]; served {
			return home, true
		}
		dir = dir[:max(strings.LastIndexByte(dir, '/'), 0)]
	}
	return "", false
}

func isListening(home rpc.Home) bool {
	conn, err := home.Connect(context.Background())
	if err == nil {
		conn.Close()
	}
	return err == nil
}
