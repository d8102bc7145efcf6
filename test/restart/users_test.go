package restart

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// containerWriter works in a directory of the volume through a private bind mount, in a mount
// namespace of its own.
func containerWriter(t *testing.T, v *harness.Volume, dir string) harness.Writer {
	v.Mkdir(dir)
	inside := harness.Scratch(t)
	container := v.Command("sh", append([]string{"-c", `mount --bind "$1" "$2" && shift 2 && exec "$@"`, "sh", v.Path(dir), inside},
		harness.RoleCommand(t, "writer", inside, "1ms")...)...)
	return harness.Writer{Process: harness.SpawnContained(t, container, v.FS.Dir), Dir: dir}
}

func TestWritersWorkThroughTwentyRestarts(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode, FS: harness.NewFS(t, harness.Ext4, 0)})
		feed := v.NewFeed(format.Global)
		v.Mkdir("host")
		writers := []harness.Writer{
			containerWriter(t, v, "container"),
			{Process: v.Child(harness.Root, "writer", v.Path("host"), "1ms"), Dir: "host"},
		}
		pid := v.Status().PID
		for range 20 {
			for _, w := range writers {
				w.AwaitRound()
			}
			v.Lfs("restart", v.Dir).OK()
		}
		for _, w := range writers {
			w.AwaitRound()
			t.Logf("the longest round in %s took %v", w.Dir, w.Finish(t, v, func() []format.Entry { return v.Peek(feed) }))
		}
		harness.Equal(t, "pid", v.Status().PID, pid)
		wantNoGap(t, v)
		closes := 0
		for _, e := range v.Drain(feed) {
			if e.Type == format.TypeClose && e.Path == v.Path("host/journal") && e.Flags&format.FlagFinished != 0 {
				closes++
			}
			harness.Equal(t, "recovered: "+v.Brief(e), e.Flags&format.FlagRecovered, 0)
		}
		harness.Equal(t, "finished closes of the journal", closes, 1)
	})
}

func TestOpenFilesKeepAllThatIsKnownOfThem(t *testing.T) {
	v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 0)})
	v.Mkdir("dir", "removed")
	names := harness.Numbered("dir/f", 600)
	v.Touch(names...)
	v.Write("read", "text")
	v.Write("deleted", "still here")
	v.Write("mapped", "......")
	v.Write("first", "")
	v.Link("first", "second")
	feed := v.NewFeed(format.Global, "--mask", "file")

	listing := v.Open("dir", os.O_RDONLY)
	removed := v.Open("removed", unix.O_PATH)
	listed, err := listing.Readdirnames(100)
	harness.Check(t, err)
	read := v.Open("read", os.O_RDONLY)
	deleted := v.Open("deleted", os.O_RDONLY)
	linked := v.Open("second", os.O_WRONLY)
	harness.Check(t, unix.Flock(int(read.Fd()), unix.LOCK_EX))
	_, err = read.Read(make([]byte, 2))
	harness.Check(t, err)
	mappedFile := v.Open("mapped", os.O_RDWR)
	mapped, err := unix.Mmap(int(mappedFile.Fd()), 0, 6, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	harness.Check(t, err)
	copy(mapped, "old")
	v.Remove("deleted", "removed")
	v.Drain(feed)
	_, err = linked.WriteString("unreported")
	harness.Check(t, err)

	v.Lfs("restart").OK()
	v.Lfs("restart").OK()

	harness.Check(t, linked.Close())
	closed := v.Expect(feed, "write second", "close second finished")[1]
	harness.Equal(t, "who closed it", closed.Caller.PID, uint32(os.Getpid()))
	rest, err := io.ReadAll(read)
	harness.Equal(t, "the rest of a file", fmt.Sprint(string(rest), err), "xt<nil>")
	v.Expect(feed) // Only the first read of a file is recorded.
	rest, err = io.ReadAll(deleted)
	harness.Equal(t, "a deleted file", fmt.Sprint(string(rest), err), "still here<nil>")
	v.Expect(feed, "read deleted unlinked")
	var stat unix.Statx_t
	harness.Check(t, unix.Statx(int(removed.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_NLINK, &stat))
	harness.Equal(t, "links of a removed directory", stat.Nlink, 0)
	harness.WantErrno(t, "a second lock", unix.Flock(int(v.Open("read", os.O_RDONLY).Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EAGAIN)
	copy(mapped[3:], "new")
	harness.Check(t, errors.Join(unix.Munmap(mapped), mappedFile.Close()))
	more, err := listing.Readdirnames(0)
	harness.Check(t, err)
	harness.Equal(t, "names listed", len(slices.Compact(harness.Sorted(append(listed, more...)))), len(names))
	harness.Equal(t, "names listed, with repeats", len(listed)+len(more), len(names))

	v.Terminate()
	harness.Equal(t, "the mapped file", v.Read("mapped"), "oldnew")
}

func TestAKillAfterARestartStillClosesOpenFiles(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "open")
	f := v.Open("f", os.O_WRONLY|os.O_CREATE)
	v.Lfs("restart").OK()
	v.Expect(feed, "open f")
	v.Crash()
	f.Close()
	v.Expect(feed, "close f finished recovered")
}

func TestUndoReachesAcrossARestart(t *testing.T) {
	v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 0)})
	v.Write("open", "old text")
	v.Write("deleted", "kept")
	before := v.Snapshot()
	v.Lfs("undo", "on", format.Global).OK()
	v.Lfs("epoch", "mark", "before").OK()
	f := v.Open("open", os.O_RDWR)
	deleted := v.Open("deleted", os.O_RDONLY)
	v.Remove("deleted")
	for _, text := range []string{"new", " words", " and more"} {
		_, err := f.WriteString(text)
		harness.Check(t, err)
		v.Lfs("restart").OK()
	}
	stat, err := deleted.Stat()
	harness.Check(t, err)
	harness.Equal(t, "links of a file that undo holds", stat.Sys().(*syscall.Stat_t).Nlink, 0)
	harness.Check(t, errors.Join(f.Close(), deleted.Close()))
	v.Lfs("rollback", "--to", "before", "--yes").OK()
	harness.WantLines(t, "the tree", v.Snapshot(), before)
}

func TestAWatchRemembersRemovedDirectories(t *testing.T) {
	v := harness.Start(t, harness.Options{Mode: harness.Watch})
	feed := v.NewFeed(format.Global, "--mask", "write,delete")
	v.Mkdir("dir")
	f := v.Open("dir/f", os.O_WRONLY|os.O_CREATE)
	v.Remove("dir/f", "dir")
	v.Drain(feed)
	v.Lfs("restart").OK()
	_, err := f.WriteString("text")
	harness.Check(t, err)
	entries := v.Drain(feed)
	harness.Equal(t, "entries", len(entries), 1)
	harness.Equal(t, "path", entries[0].Path, v.Path("dir/f"))
}

func TestReplicasAndPermitsGoOn(t *testing.T) {
	master := harness.Start(t, harness.Options{Flags: []string{"--listen", "127.0.0.1:0"}})
	master.Write("f", "a")
	token := master.Outside + "/token"
	added := master.Lfs("replica", "add", "copy", "--fileset", format.Global, "--writable").OK()
	harness.Check(t, os.WriteFile(token, []byte(added.Stdout), 0o600))
	replica := harness.Start(t, harness.Options{Flags: []string{"--join", token}})
	harness.Check(t, os.Remove(token))
	master.Lfs("restart").OK()
	master.Lfs("replica", "wait", "copy").OK()
	replica.Lfs("permit", "take").OK()
	f := replica.Open("f", os.O_WRONLY|os.O_APPEND)
	for _, v := range []*harness.Volume{replica, master, replica} {
		v.Lfs("restart").OK()
		_, err := f.WriteString("b")
		harness.Check(t, err)
		harness.WantErrno(t, "a write on the master", harness.Append(master.Path("f"), "x"), unix.EROFS)
	}
	harness.Check(t, f.Close())
	replica.Lfs("permit", "release").OK()
	harness.Equal(t, "the file on the master", master.Read("f"), "abbb")
}

func TestCommandsWorkThroughRestarts(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	client := v.Client()
	done := make(chan struct{})
	var callers sync.WaitGroup
	for worker := range 3 {
		callers.Go(func() {
			name := fmt.Sprint("set", worker)
			for ctx := harness.Context(t); !t.Failed(); {
				// A call that was made twice, or not at all, would make the next one fail.
				if err := errors.Join(client.FilesetNew(ctx, name), client.FilesetDestroy(ctx, name)); err != nil {
					t.Error(err)
				}
				if r := v.Lfs("feed", "list"); r.Code != 0 {
					t.Error(r)
				}
				select {
				case <-done:
					return
				default:
				}
			}
		})
	}
	for range 8 {
		if r := v.Lfs("restart"); r.Code != 0 {
			t.Error(r)
		}
	}
	close(done)
	callers.Wait()
	harness.Equal(t, "the log tells of a recovery", strings.Contains(v.ServerLog(), "recovering"), false)
}

// Handing over takes time for each file that the kernel has cached.
func TestManyUnusedFilesAreForgottenFirst(t *testing.T) {
	const files = 52_000
	v := harness.New(t, harness.Options{})
	makeFiles(t, v, files)
	v.Start()
	isCached := func(name string) bool {
		fd, err := unix.Openat2(unix.AT_FDCWD, v.Path(name), &unix.OpenHow{Flags: unix.O_PATH, Resolve: resolveCached})
		unix.Close(fd)
		return err == nil
	}
	open := v.Open("0/file-0", os.O_WRONLY)
	v.Stat("0/file-1")
	v.Lfs("restart").OK()
	harness.Equal(t, "cached among few", isCached("0/file-1"), true)

	eachFile(t, v, files, lookUp)
	feed := v.NewFeed(format.Global, "--mask", "write")
	v.Lfs("restart").OK()
	harness.Equal(t, "cached among many", isCached("0/file-1"), false)
	_, err := open.WriteString("text")
	harness.Check(t, errors.Join(err, open.Close()))
	v.Expect(feed, "write 0/file-0")
}

// resolveCached makes openat2 fail unless the kernel has the whole path in its cache.
const resolveCached = 0x20
