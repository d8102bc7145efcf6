package posix

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestConcurrentAppends(t *testing.T) {
	everywhere(t, harness.Tmpfs, func(t *testing.T, p *place) {
		var writers []*harness.Process
		var want []string
		for _, writer := range []string{"a", "b", "c", "d"} {
			writers = append(writers, harness.Spawn(t, p.Script(`for i in {0..1999}; do printf '%s%05d\n' $1 $i; done >>log`, writer)))
			want = append(want, harness.Numbered(writer, 2000)...)
		}
		for _, w := range writers {
			w.Wait().OK()
		}
		harness.WantLines(t, "lines", harness.Sorted(strings.Fields(p.Read("log"))), want)
	})
}

func TestAppendFlagCanChange(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Write("f", "12345")
		f := p.Open("f", os.O_WRONLY|os.O_APPEND)
		for _, step := range []struct {
			flags int
			want  string
		}{{unix.O_APPEND, "12345x"}, {0, "x2345x"}, {unix.O_APPEND, "x2345xx"}} {
			_, err := unix.FcntlInt(uintptr(fd(f)), unix.F_SETFL, step.flags)
			harness.Check(t, err)
			_, err = unix.Pwrite(fd(f), []byte("x"), 0)
			harness.Check(t, err)
			harness.Equal(t, "content", p.Read("f"), step.want)
		}
	})
}

func TestTemporaryFileLinkedIntoPlace(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Chmod(".", 0o777)
		entries := p.during(func() {
			harness.Check(t, alice.Do(func() error {
				f, err := os.OpenFile(p.Dir, unix.O_TMPFILE|os.O_WRONLY, 0o666)
				if err != nil {
					return err
				}
				_, err = f.WriteString("text")
				link := unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", fd(f)), unix.AT_FDCWD, p.Path("f"), unix.AT_SYMLINK_FOLLOW)
				return errors.Join(err, link, f.Close())
			}))
		})
		harness.Equal(t, "content", p.Read("f"), "text")
		p.wantEntries(t, harness.OfType(entries, format.TypeCreate), "create f")
		p.wantEntries(t, harness.OfType(entries, format.TypeClose), "close f finished")
	})
}

func TestUnlinkedFileStaysUsable(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		var f *os.File
		opened := p.during(func() { f = p.Open("f", os.O_RDWR|os.O_CREATE) })
		p.wantEntries(t, p.during(func() { p.Remove("f"); p.Touch("f") }), "unlink f last_link", "create f")
		entries := p.during(func() {
			writeAt(t, f, "old", 0)
			harness.Check(t, f.Chmod(0o600))
			var st unix.Stat_t
			harness.Check(t, unix.Fstat(fd(f), &st))
			harness.Equal(t, "mode, size and links", fmt.Sprintf("%o %d %d", st.Mode, st.Size, st.Nlink), "100600 3 0")
			again, err := os.ReadFile(fmt.Sprint("/proc/self/fd/", fd(f)))
			harness.Check(t, err)
			harness.Equal(t, "content through /proc", string(again), "old")
		})
		p.wantEntries(t, entries, "write f unlinked", "attrib f unlinked", "open f unlinked", "read f unlinked", "close f unlinked")
		for _, e := range entries {
			harness.Equal(t, "FID of "+p.Brief(e), e.FID, opened[0].FID)
		}
		harness.Equal(t, "the new file", p.Read("f"), "")
	})
}

func TestReadersAndWritersShareAFile(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		for name, flags := range map[string][2]int{"reader-first": {os.O_RDONLY, os.O_WRONLY}, "writer-first": {os.O_WRONLY, os.O_RDONLY}} {
			p.Write(name, "old")
			files := map[int]*os.File{flags[0]: p.Open(name, flags[0])}
			var feed string
			if !p.plain {
				feed = p.NewFeed(format.Global, "--mask", "read,write")
			}
			files[flags[1]] = p.Open(name, flags[1])
			writeAt(t, files[os.O_WRONLY], "new", 0)
			content, err := io.ReadAll(files[os.O_RDONLY])
			harness.Check(t, err)
			harness.Equal(t, "content", string(content), "new")
			if !p.plain {
				p.Expect(feed, "write "+name, "read "+name)
			}
		}
	})
}

// shareDescriptor writes through a copy of a descriptor from a second thread, and closes nothing.
func shareDescriptor(args []string) error {
	original, err := unix.Open(args[0], unix.O_WRONLY, 0)
	if err != nil {
		return err
	}
	duplicate, err := unix.Dup(original)
	if err != nil {
		return err
	}
	if err := exec.Command("true").Run(); err != nil {
		return err
	}
	return <-harness.Go(func() error { // The harness keeps the main thread for main.
		_, err := unix.Write(duplicate, []byte("text"))
		return err
	})
}

func TestSharedDescriptorClosesOnce(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Touch("f")
		p.Chmod("f", 0o666)
		var child *harness.Process
		entries := p.during(func() {
			child = p.Child(alice, "share-descriptor", p.Path("f"))
			child.Wait().OK()
		})
		p.wantEntries(t, entries, "open f", "write f", "close f finished")
		for _, e := range entries {
			harness.Equal(t, "user and process of "+p.Brief(e), [2]uint32{e.Caller.UID, e.Caller.PID}, [2]uint32{alice.UID, uint32(child.PID())})
		}
	})
}

func TestCopyRangeAndFallocate(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Write("from", "0123456789")
		p.Write("to", "abcdefghij")
		from, to := p.Open("from", os.O_RDONLY), p.Open("to", os.O_RDWR)
		changes := func(want string, f func() error) {
			t.Helper()
			entries := p.during(func() { harness.Check(t, f()) })
			p.wantEntries(t, harness.OfType(entries, format.TypeWrite), "write to")
			harness.Equal(t, "content", p.Read("to"), want)
		}
		changes("ab789fghij", func() error {
			fromOffset, toOffset := int64(7), int64(2)
			n, err := unix.CopyFileRange(fd(from), &fromOffset, fd(to), &toOffset, 100, 0)
			harness.Equal(t, "bytes copied", n, 3)
			return err
		})
		changes("ab789fghij\x00\x00", func() error { return unix.Fallocate(fd(to), 0, 8, 4) })
		changes("a\x00\x0089fghij\x00\x00", func() error {
			return unix.Fallocate(fd(to), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 1, 2)
		})
		changes("a\x00\x0089f\x00\x00ij\x00\x00", func() error { return unix.Fallocate(fd(to), unix.FALLOC_FL_ZERO_RANGE, 6, 2) })
	})
}

func TestSeekingHoles(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		const block, far = 4096, 1 << 20
		f := p.Open("sparse", os.O_RDWR|os.O_CREATE)
		writeAt(t, f, strings.Repeat("x", block), 0)
		writeAt(t, f, "x", far)
		hole, holeErr := f.Seek(0, unix.SEEK_HOLE)
		data, dataErr := f.Seek(block, unix.SEEK_DATA)
		harness.Check(t, errors.Join(holeErr, dataErr))
		harness.Equal(t, "the hole", [2]int64{hole, data}, [2]int64{block, far})
		_, err := f.Seek(far+1, unix.SEEK_DATA)
		harness.WantErrno(t, "data past the end", err, unix.ENXIO)
	})
}

func TestDirectIO(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		aligned, err := unix.Mmap(-1, 0, 2<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
		harness.Check(t, err)
		defer func() { harness.Check(t, unix.Munmap(aligned)) }()
		want := strings.Repeat("01234567", len(aligned)/8)
		copy(aligned, want)
		f := p.Open("f", os.O_RDWR|os.O_CREATE|unix.O_DIRECT)
		_, err = f.Write(aligned)
		harness.Check(t, err)
		clear(aligned)
		_, err = f.ReadAt(aligned, 0)
		harness.Check(t, err)
		harness.Equal(t, "read directly", string(aligned) == want, true)
		harness.Equal(t, "read through the cache", p.Read("f") == want, true)
	})
}

// The files are made before the mount, so that no cache in front of it has them.
func TestLargeReads(t *testing.T) {
	content := make([]byte, 5<<20+123)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	clear(content[1<<20 : 2<<20])
	names := harness.Numbered("f", 6)
	eachWay(t, harness.Ext4, func(t *testing.T, p *place) {
		for _, name := range names {
			p.Write(name, string(content))
			f := p.Open(name, os.O_WRONLY)
			harness.Check(t, errors.Join(unix.Fallocate(fd(f), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 1<<20, 1<<20), f.Close()))
		}
		p.start()
		entries := p.during(func() {
			harness.Together(t, len(names), func(i int) error {
				got, err := os.ReadFile(p.Path(names[i]))
				if err == nil && !bytes.Equal(got, content) {
					err = fmt.Errorf("%s has other content", names[i])
				}
				return err
			})
		})
		if !p.plain {
			harness.Equal(t, "read entries", len(harness.OfType(entries, format.TypeRead)), len(names))
		}
	})
}

func TestSharedMapping(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Write("f", "........")
		appender, f := p.Open("f", os.O_RDWR|os.O_APPEND), p.Open("f", os.O_RDWR)
		// The kernel writes pages back through any handle that was mapped, this one included.
		mapped, err := unix.Mmap(fd(appender), 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		harness.Check(t, err)
		writeAt(t, f, "ab", 0)
		harness.Equal(t, "a write, seen in the mapping", string(mapped), "ab......")
		harness.Check(t, errors.Join(f.Close(), appender.Close()))

		entries := p.during(func() {
			copy(mapped[2:], "cd")
			harness.Check(t, unix.Msync(mapped, unix.MS_SYNC))
		})
		p.wantEntries(t, entries, "write f")
		entries = p.during(func() {
			copy(mapped[4:], "ef")
			harness.Check(t, unix.Munmap(mapped))
		})
		p.wantEntries(t, entries, "write f", "close f finished")
		harness.Equal(t, "content", p.Read("f"), "abcdef..")
	})
}

func TestSyncAndStatfs(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		f := p.Open("f", os.O_WRONLY|os.O_CREATE|os.O_SYNC)
		writeAt(t, f, "text", 0)
		harness.Check(t, errors.Join(f.Sync(), unix.Fdatasync(fd(f)), p.Open(".", os.O_RDONLY).Sync(), unix.Syncfs(fd(f))))
		var got, want unix.Statfs_t
		harness.Check(t, errors.Join(unix.Statfs(p.Dir, &got), unix.Statfs(p.FS.Dir, &want)))
		harness.Equal(t, "block size, blocks, inodes and name length",
			fmt.Sprint(got.Bsize, got.Blocks, got.Files, got.Namelen), fmt.Sprint(want.Bsize, want.Blocks, want.Files, want.Namelen))
	})
}
