package undo

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

// snapshot is all that a rollback must restore, by name. Taking one moves no atime.
type snapshot map[string]fileState

type fileState struct {
	// handle is the FID. It also vouches for a symlink's text, as reading that would
	// move the atime.
	handle  string
	visible string // what users can see
	blocks  string // a letter for each block
}

const (
	blockSize = 4096

	holeBlock, dataBlock = '.', 'D'
	// An allocated block that was never written counts as a hole or as data, as the
	// page cache has it.
	eitherBlock = '?'
)

func (v *volume) list() []trees.File { return v.under.List(".") }

func (v *volume) shown() trees.Dir { return trees.Of(v.t, v.Tree) }

// snapshot looks under the mount.
func (v *volume) snapshot() snapshot {
	s := snapshot{}
	for _, f := range v.list() {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, v.under.Path(f.Name), 0)
		harness.Check(v.t, err)
		state := fileState{handle: fmt.Sprintf("%x", handle.Bytes()), visible: describe(v.under, f)}
		if f.Kind.IsRegular() {
			state.blocks = v.blocksOf(f.Name)
		}
		s[f.Name] = state
	}
	return s
}

func describe(in trees.Dir, f trees.File) string {
	st := in.Stat(f.Name)
	return fmt.Sprintf("inode=%d links=%d atime=%v %s", st.Ino, st.Nlink, st.Atim, in.Describe(f))
}

func (v *volume) blocksOf(name string) string {
	fd, err := unix.Open(v.under.Path(name), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	harness.Check(v.t, err)
	defer unix.Close(fd)
	size := v.under.Stat(name).Size
	blocks := slices.Repeat([]byte{holeBlock}, int(size+blockSize-1)/blockSize)
	paint := func(start, end int64, letter byte) {
		for i := start / blockSize; i*blockSize < min(end, size); i++ {
			blocks[i] = letter
		}
	}
	if v.FS.Kind == harness.Tmpfs {
		harness.Check(v.t, tree.EachRun(fd, 0, size, func(offset, length int64, isData bool) {
			if isData {
				paint(offset, offset+length, dataBlock)
			}
		}))
	} else {
		v.eachExtent(fd, paint)
	}
	return string(blocks)
}

// eachExtent is more exact than SEEK_HOLE, to which XFS shows cached holes beside shared blocks as data.
func (v *volume) eachExtent(fd int, visit func(start, end int64, letter byte)) {
	const fiemap, flagSync, extentUnwritten = 0xc020660b, 1, 0x800
	var m struct {
		start, length         uint64
		flags, found, room, _ uint32
		extents               [128]struct {
			logical, physical, length, _, _ int64
			flags, _, _, _                  uint32
		}
	}
	m.length, m.flags, m.room = 1<<62, flagSync, uint32(len(m.extents))
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), fiemap, uintptr(unsafe.Pointer(&m))); errno != 0 {
		v.t.Fatalf("FIEMAP: %v", errno)
	}
	for _, e := range m.extents[:m.found] {
		if e.flags&extentUnwritten != 0 {
			visit(e.logical, e.logical+e.length, eitherBlock)
		} else {
			visit(e.logical, e.logical+e.length, dataBlock)
		}
	}
}

func (want fileState) admits(got fileState) bool {
	if got.handle != want.handle || got.visible != want.visible {
		return false
	}
	for i := range len(want.blocks) {
		if want.blocks[i] != eitherBlock && got.blocks[i] != want.blocks[i] {
			return false
		}
	}
	return true
}

// below returns the part of a snapshot at and below a name.
func (s snapshot) below(top string) snapshot {
	part := maps.Clone(s)
	maps.DeleteFunc(part, func(name string, _ fileState) bool { return !strings.HasPrefix(name+"/", top+"/") })
	return part
}

func (v *volume) compare(what string, got, want snapshot) {
	v.t.Helper()
	names := maps.Clone(got)
	maps.Copy(names, want)
	var faults []string
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if !want[name].admits(got[name]) {
			faults = append(faults, fmt.Sprintf("%q:\n   got %v\n  want %v", name, got[name], want[name]))
		}
	}
	if faults != nil {
		v.t.Fatalf("%s, %d files differ:\n%s", what, len(faults), strings.Join(faults[:min(len(faults), 5)], "\n"))
	}
}

// want checks the files, and that the mount shows them as they are whatever the kernel had cached.
func (v *volume) want(what string, want snapshot) {
	v.t.Helper()
	v.compare(what, v.snapshot(), want)
	shown := snapshot{}
	for _, f := range v.shown().List(".") {
		shown[f.Name] = fileState{want[f.Name].handle, describe(v.shown(), f), want[f.Name].blocks}
	}
	v.compare(what+", through the mount", shown, want)
}
