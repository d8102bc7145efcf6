package nodes

// A mount can know millions of files, and users wait while they pass to a successor. So the
// nodes are packed by hand, in native byte order:
//
//	head  u64 count of nodes, u32 size of a node's fixed part, u32 of a name's
//	node  u64 id, u64 inode number, u64 lookups, s64 parked blocks, u32 the FID's generation,
//	      u32 the handle's, s32 a deleted file's descriptor or -1, u16 kind, u8 flags, u8 count of names
//	name  u32 position of the directory's node, u32 thread, u16 length, u8 flags; then the text
//
// Each node is followed by its names. A later version may make the fixed parts longer.

import (
	"bufio"
	"encoding/binary"
	"io"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

const (
	headSize = 16
	nodeSize = 48
	nameSize = 11
)

const (
	nodeLinked = 1 << iota
	nodeNameCached
	nodeStalePages
	nodeParked
	nodeDisowned
	nodeChanged
)

const (
	nameGone = 1 << iota
	nameCached
)

var native = binary.NativeEndian

// ErrMalformed says that what was handed over does not describe a table.
var ErrMalformed = format.Errorf(syscall.EBADMSG, "the table of files that was handed over is malformed")

func flag(bit byte, set bool) byte {
	if set {
		return bit
	}
	return 0
}

// LastSpareID returns what Decode needs beside the bytes.
func (t *Table) LastSpareID() uint64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.lastSpareID
}

// IndexOf returns the position of one of the node's names, which Encode keeps, or -1. No
// request may be under way.
func (n *Node) IndexOf(name *Name) int { return slices.Index(n.names, name) }

// NameAt is the reverse of IndexOf. It reports false if the node has too few names.
func (n *Node) NameAt(index int) (*Name, bool) {
	if index < 0 || index >= len(n.names) {
		return nil, index < 0
	}
	return n.names[index], true
}

// Encode writes the table, and passes each descriptor that it mentions to keep. No
// request may be under way.
func (t *Table) Encode(w io.Writer, keep func(fd int)) error {
	nodes := make([]*Node, 0, len(t.byID))
	for _, n := range t.byID {
		n.position = uint32(len(nodes))
		nodes = append(nodes, n)
	}
	out := bufio.NewWriterSize(w, 1<<20)
	b := native.AppendUint64(nil, uint64(len(nodes)))
	b = native.AppendUint32(b, nodeSize)
	b = native.AppendUint32(b, nameSize)
	for _, n := range nodes {
		if n.descriptor.pinned {
			keep(n.descriptor.fd)
		}
		b = n.appendTo(b)
		_, _ = out.Write(b) // Flush reports a failure.
		b = b[:0]
	}
	return out.Flush()
}

func (n *Node) appendTo(b []byte) []byte {
	pinned := int32(-1)
	if n.descriptor.pinned {
		pinned = int32(n.descriptor.fd)
	}
	b = native.AppendUint64(b, n.ID)
	b = native.AppendUint64(b, n.FID.Seq)
	b = native.AppendUint64(b, n.lookups)
	b = native.AppendUint64(b, uint64(n.ParkedBlocks))
	b = native.AppendUint32(b, n.FID.OID)
	b = native.AppendUint32(b, n.Generation)
	b = native.AppendUint32(b, uint32(pinned))
	b = native.AppendUint16(b, uint16(n.Kind))
	b = append(b, n.flags(), byte(len(n.names)))
	for _, name := range n.names {
		b = native.AppendUint32(b, name.parent.position)
		b = native.AppendUint32(b, name.thread)
		b = native.AppendUint16(b, uint16(len(name.text)))
		b = append(b, flag(nameGone, name.gone)|flag(nameCached, name.cached))
		b = append(b, name.text...)
	}
	return b
}

func (n *Node) flags() byte {
	return flag(nodeLinked, n.Linked.Load()) |
		flag(nodeNameCached, n.NameCached.Load()) |
		flag(nodeStalePages, n.StalePages.Load()) |
		flag(nodeParked, n.Parked.Load()) |
		flag(nodeDisowned, n.disowned) |
		flag(nodeChanged, n.Changed)
}

// setFlags is for a new node. It stores only the flags that are set, as an atomic store is slow
// enough to be worth skipping.
func (n *Node) setFlags(flags byte) {
	if flags&nodeLinked != 0 {
		n.Linked.Store(true)
	}
	if flags&nodeNameCached != 0 {
		n.NameCached.Store(true)
	}
	if flags&nodeStalePages != 0 {
		n.StalePages.Store(true)
	}
	if flags&nodeParked != 0 {
		n.Parked.Store(true)
	}
	n.disowned = flags&nodeDisowned != 0
	n.Changed = flags&nodeChanged != 0
}

// Decode replaces the nodes with those that Encode has written. The table must not be in use yet.
func (t *Table) Decode(b []byte, lastSpareID uint64) error {
	if len(b) < headSize {
		return ErrMalformed
	}
	count := native.Uint64(b)
	d := decoder{rest: b[headSize:], nodeSize: int(native.Uint32(b[8:])), nameSize: int(native.Uint32(b[12:]))}
	if d.nodeSize < nodeSize || d.nameSize < nameSize || count > uint64(len(b)/nodeSize) {
		return ErrMalformed
	}
	// Each is allocated alone, so that its memory returns when the kernel forgets it.
	d.nodes = make([]*Node, count)
	for i := range d.nodes {
		d.nodes[i] = new(Node)
	}
	t.byID = make(map[uint64]*Node, count)
	t.displaced = map[format.FID]*Node{}
	t.lastSpareID = lastSpareID
	for _, n := range d.nodes {
		if !d.readNode(n) {
			return ErrMalformed
		}
		t.insert(n)
		if n.descriptor.pinned {
			t.descriptors.countPinned()
		}
	}
	return nil
}

type decoder struct {
	rest               []byte
	nodeSize, nameSize int
	nodes              []*Node
}

func (d *decoder) take(size int) (b []byte, ok bool) {
	if len(d.rest) < size {
		return nil, false
	}
	b = d.rest[:size]
	d.rest = d.rest[size:]
	return b, true
}

func (d *decoder) readNode(n *Node) bool {
	b, ok := d.take(d.nodeSize)
	if !ok {
		return false
	}
	n.ID = native.Uint64(b)
	n.FID = format.FID{Seq: native.Uint64(b[8:]), OID: native.Uint32(b[32:])}
	n.lookups = native.Uint64(b[16:])
	n.ParkedBlocks = int64(native.Uint64(b[24:]))
	n.Generation = native.Uint32(b[36:])
	if fd := int32(native.Uint32(b[40:])); fd >= 0 {
		n.descriptor = descriptor{fd: int(fd), open: true, pinned: true}
	}
	n.Kind = uint32(native.Uint16(b[44:]))
	n.setFlags(b[46])
	n.names = make([]*Name, b[47])
	for i := range n.names {
		n.names[i] = d.readName()
		if n.names[i] == nil {
			return false
		}
	}
	return true
}

// readName returns nil if the name is malformed.
func (d *decoder) readName() *Name {
	b, ok := d.take(d.nameSize)
	if !ok || int(native.Uint32(b)) >= len(d.nodes) {
		return nil
	}
	text, ok := d.take(int(native.Uint16(b[8:])))
	if !ok {
		return nil
	}
	parent := d.nodes[native.Uint32(b)]
	parent.children++
	return &Name{
		parent: parent,
		text:   string(text),
		thread: native.Uint32(b[4:]),
		gone:   b[10]&nameGone != 0,
		cached: b[10]&nameCached != 0,
	}
}
