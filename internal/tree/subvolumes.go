package tree

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel"
)

// These are from linux/btrfs.h and linux/btrfs_tree.h.
const (
	btrfsInodeLookup = 0xd0009412 // BTRFS_IOC_INO_LOOKUP
	btrfsRootTree    = 1
	btrfsRootRef     = 156
)

// Subvolumes returns the paths of the btrfs subvolumes that are in the tree and are not its
// own. It asks the file system's list of them, so the size of the tree plays no part.
func (t *Tree) Subvolumes() (paths []string, err error) {
	if t.handles.magic != unix.BTRFS_SUPER_MAGIC {
		return nil, nil
	}
	names, err := t.nestedSubvolumes()
	if err != nil || len(names) == 0 {
		return nil, err
	}
	top, err := t.pathInSubvolume(t.Root.Seq)
	if err != nil {
		return nil, err
	}
	for dir, inDir := range names {
		path, err := t.pathInSubvolume(dir)
		if IsGone(err) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if rel, inTree := strings.CutPrefix(path, top); inTree {
			for _, name := range inDir {
				paths = append(paths, t.Abs(rel+name))
			}
		}
	}
	slices.Sort(paths)
	return paths, nil
}

// nestedSubvolumes returns the names of the subvolumes that are directly in the tree's own,
// by the inode numbers of their directories.
func (t *Tree) nestedSubvolumes() (map[uint64][]string, error) {
	names := map[uint64][]string{}
	for next := uint64(0); ; {
		search := kernel.BtrfsSearch{
			Tree: btrfsRootTree, MinObject: t.handles.subvolume, MaxObject: t.handles.subvolume,
			MinType: btrfsRootRef, MaxType: btrfsRootRef, MinOffset: next, MaxOffset: math.MaxUint64,
			MaxTransaction: math.MaxUint64, Items: math.MaxUint32,
		}
		if err := search.Run(t.fd); err != nil {
			return nil, fmt.Errorf("list the btrfs subvolumes: %w", err)
		}
		if search.Items == 0 {
			return names, nil
		}
		// An item has a header, with the nested subvolume's id at 16 and the length
		// of the rest at 28. The rest is the directory's inode number, 10 more bytes, and the name.
		rest := search.Found[:]
		for range search.Items {
			item := rest[kernel.BtrfsItemHeader:][:native.Uint32(rest[28:])]
			dir := binary.LittleEndian.Uint64(item)
			names[dir] = append(names[dir], string(item[18:]))
			next = native.Uint64(rest[16:]) + 1
			rest = rest[kernel.BtrfsItemHeader+len(item):]
		}
	}
}

// pathInSubvolume returns a directory's path from the top of the tree's subvolume, with a
// slash at its end. That of the top is empty.
func (t *Tree) pathInSubvolume(inode uint64) (string, error) {
	lookup := struct { // struct btrfs_ioctl_ino_lookup_args
		subvolume, inode uint64
		path             [4080]byte
	}{subvolume: t.handles.subvolume, inode: inode}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(t.fd), btrfsInodeLookup, uintptr(unsafe.Pointer(&lookup)))
	if errno != 0 {
		return "", fmt.Errorf("list the btrfs subvolumes: %w", errno)
	}
	return unix.ByteSliceToString(lookup.path[:]), nil
}
