package commands

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

const usageError = syscall.Errno(4)

func TestBadInput(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.NewFileset("taken")
		v.Symlink(v.Outside, "way-out")
		long := strings.Repeat("n", format.MaxName+1)
		for _, c := range []struct {
			args  string
			errno syscall.Errno
			word  string
		}{
			{"fileset new taken", unix.EEXIST, "taken"},
			{"fileset new GLOBAL", unix.EEXIST, "GLOBAL"},
			{"fileset new " + v.Name, unix.EEXIST, v.Name},
			{"fileset new a/b", unix.EINVAL, "slash"},
			{"fileset new ..", unix.EINVAL, ".."},
			{"fileset new " + long, unix.ENAMETOOLONG, "64"},
			{"fileset new partial " + v.Path("absent"), unix.ENOENT, "absent"},
			{"fileset getinfo partial", unix.ENOENT, "partial"},
			{"fileset add unknown " + v.Dir, unix.ENOENT, "unknown"},
			{"fileset remove unknown " + v.Dir, unix.ENOENT, "unknown"},
			{"fileset destroy unknown", unix.ENOENT, "unknown"},
			{"fileset add taken " + v.Outside, unix.EXDEV, v.Outside},
			{"fileset add taken --volume " + v.Name + " " + v.Dir + "/..", unix.EXDEV, v.FS.Dir},
			{"fileset add taken " + v.Path("way-out"), unix.EXDEV, v.Outside},
			{"feed new unknown", unix.ENOENT, "unknown"},
			{"feed new taken --name a/b", unix.EINVAL, "slash"},
			{"feed new taken --name " + long, unix.ENAMETOOLONG, "64"},
			{"feed new taken --mask create,bogus", unix.EINVAL, "bogus"},
			{"feed new taken --mask 0x10000", unix.EINVAL, "mask"},
			{"feed new taken --exclude [", unix.EINVAL, "["},
			{"feed new taken --mask err", unix.EOPNOTSUPP, "--audit-refusals"},
			{"feed getinfo unknown", unix.ENOENT, "unknown"},
			{"feed destroy unknown", unix.ENOENT, "unknown"},
			{"feed resume unknown", unix.ENOENT, "unknown"},
			{"feed rescan unknown", unix.ENOENT, "unknown"},
			{"path2fid " + v.Path("absent"), unix.ENOENT, "absent"},
			{"path2fid " + v.Outside, unix.EXDEV, v.Outside},
			{"fid2path [0x1:0x2]", unix.EINVAL, "0x1:0x2"},
			{"fid2path [0xfffffff:0x1:0x0]", unix.ENOENT, "0xfffffff"},
			{"fid2file [0x0:0x0:0x0]", unix.ENOENT, "0x0"},
			{"feed list --volume unknown", unix.ENOTCONN, "unknown"},
			{"feed new", usageError, "FILESET"},
			{"feed list --bogus", usageError, "bogus"},
			{"bogus", usageError, "bogus"},
		} {
			r := v.Lfs(strings.Fields(c.args)...)
			r.Fails(c.errno, c.word)
			harness.Equal(t, "stdout of lfs "+c.args, r.Stdout, "")
		}
		v.Feedcat("unknown").Fails(unix.ENOENT, "unknown")
		harness.Equal(t, "filesets", v.Status().Filesets, 1)
		harness.Equal(t, "feeds", len(v.Status().Feeds), 0)

		v.NewFileset(long[1:])
		harness.Equal(t, "the longest name", v.NewFeed(long[1:]), long[1:])
		numbered := v.NewFeed(long[1:])
		harness.Equal(t, "its second feed", v.FeedInfo(numbered).Name, long[1:]+"_01")
	})
}

func TestNoServer(t *testing.T) {
	v := harness.New(t, harness.Options{})
	for _, args := range [][]string{{"status"}, {"fileset", "list"}, {"feed", "new", "GLOBAL"}, {"path2fid", v.Dir}, {"umount", v.Dir}} {
		v.Lfs(args...).Fails(unix.ENOTCONN, "no server")
	}
	v.Feedcat("any").Fails(unix.ENOTCONN, "no server")
}

func TestFailuresToStartReachTheCaller(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.New(t, harness.Options{Mode: mode})
		v.Touch("file")
		v.Lfs(string(mode), v.Path("absent")).Fails(unix.ENOENT, "absent")
		v.Lfs(string(mode), v.Path("file")).Fails(unix.ENOTDIR, "file")
		tryStart(v, "--name", "a/b").Fails(unix.EINVAL, "slash")
		v.RunAs(harness.Alice, "lfs", v.StartArgs()...).Fails(unix.EPERM, "root")

		unsupported := harness.New(t, harness.Options{Mode: mode, FS: harness.NewFS(t, harness.Ramfs, 0)})
		tryStart(unsupported).Fails(unix.EOPNOTSUPP, "ramfs")
		files, err := os.ReadDir(unsupported.Dir)
		harness.Check(t, err)
		harness.Equal(t, "files left in a refused directory", len(files), 0)
	})
}

func TestMountWithoutTheFUSEDevice(t *testing.T) {
	v := harness.New(t, harness.Options{})
	const bareDev = `mount -t tmpfs scratch /dev && mknod -m 666 /dev/null c 1 3 && exec "$@"`
	cmd := v.Command("sh", "-c", bareDev, "sh", harness.Built(t, "bin/lfs"), "mount", v.Dir, "--foreground")
	harness.SpawnContained(t, cmd, v.Dir).Wait().Fails(unix.ENODEV, "/dev/fuse")
}
