package tree

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// MaxSyncDirs is the most directories that are worth naming to SyncDirs.
const MaxSyncDirs = 4096

// syncing is the cheapest way in which a file system makes names durable.
type syncing struct {
	needless bool // it lives in memory
	anyDir   bool // syncing one directory commits the whole journal
	most     int  // beyond this many directories, syncfs is cheaper
}

func syncingOf(fd int, magic uint32) syncing {
	switch magic {
	case unix.TMPFS_MAGIC:
		return syncing{needless: true}
	case unix.XFS_SUPER_MAGIC: // The first sync forces the log, which leaves the others nothing to do.
		return syncing{most: MaxSyncDirs}
	case unix.EXT4_SUPER_MAGIC:
		return syncing{anyDir: hasJournal(fd), most: MaxSyncDirs}
	}
	return syncing{most: 16}
}

func hasJournal(fd int) bool {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return false
	}
	device, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(st.Dev), unix.Minor(st.Dev)))
	if err != nil {
		return false
	}
	task, err := os.ReadFile("/sys/fs/ext4/" + filepath.Base(device) + "/journal_task")
	return err == nil && !strings.Contains(string(task), "none")
}

// SyncDirs makes the names in these directories durable. Unlike Sync it does not
// wait for the contents of files. If there are more than MaxSyncDirs, the list
// need not be complete.
func (t *Tree) SyncDirs(dirs []format.FID) error {
	switch how := t.syncing; {
	case how.needless || len(dirs) == 0:
		return nil
	case how.anyDir:
		return unix.Fsync(t.fd)
	case len(dirs) > how.most:
		return t.Sync()
	}
	for _, dir := range dirs {
		fd, err := t.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY)
		if IsGone(err) { // Its removal may be no more durable than the change in it.
			return t.Sync()
		}
		if err != nil {
			return err
		}
		err = unix.Fsync(fd)
		unix.Close(fd)
		if err != nil {
			return err
		}
	}
	return nil
}

// Sync makes the whole file system durable.
func (t *Tree) Sync() error { return unix.Syncfs(t.fd) }
