package mount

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
	"sync/atomic"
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
	nodeNameKept
	nodeDoubtful
	nodeParked
	nodeDisowned
	nodeChanged
)

const (
	nameGone = 1 << iota
	nameCached
)

var native = binary.NativeEndian

var errBadNodes = format.Errorf(syscall.EBADMSG, "the table of files that was handed over is malformed")

func flag(bit byte, set bool) byte {
	if set {
		return bit
	}
	return 0
}

// encode writes the table, and passes each descriptor that it mentions to keep. No
// request may be under way.
func (t *table) encode(w io.Writer, keep func(fd int)) error {
	nodes := make([]*node, 0, len(t.byID))
	for _, n := range t.byID {
		n.position = uint32(len(nodes))
		nodes = append(nodes, n)
	}
	out := bufio.NewWriterSize(w, 1<<20)
	b := native.AppendUint64(nil, uint64(len(nodes)))
	b = native.AppendUint32(native.AppendUint32(b, nodeSize), nameSize)
	for _, n := range nodes {
		if n.cached.pinned {
			keep(n.cached.fd)
		}
		b = n.appendTo(b)
		_, _ = out.Write(b) // Flush reports a failure.
		b = b[:0]
	}
	return out.Flush()
}

func (n *node) appendTo(b []byte) []byte {
	pinned := int32(-1)
	if n.cached.pinned {
		pinned = int32(n.cached.fd)
	}
	flags := flag(nodeLinked, n.linked.Load()) | flag(nodeNameKept, n.nameKept.Load()) | flag(nodeDoubtful, n.doubtful.Load()) |
		flag(nodeParked, n.parked.Load()) | flag(nodeDisowned, n.disowned) | flag(nodeChanged, n.changed)
	b = native.AppendUint64(b, n.id)
	b = native.AppendUint64(b, n.fid.Seq)
	b = native.AppendUint64(b, n.lookups)
	b = native.AppendUint64(b, uint64(n.parkedBlocks))
	b = native.AppendUint32(b, n.fid.OID)
	b = native.AppendUint32(b, n.generation)
	b = native.AppendUint32(b, uint32(pinned))
	b = native.AppendUint16(b, uint16(n.kind))
	b = append(b, flags, byte(len(n.names)))
	for _, nm := range n.names {
		b = native.AppendUint32(b, nm.parent.position)
		b = native.AppendUint32(b, nm.thread)
		b = native.AppendUint16(b, uint16(len(nm.text)))
		b = append(b, flag(nameGone, nm.gone)|flag(nameCached, nm.cached))
		b = append(b, nm.text...)
	}
	return b
}

// decode replaces the table with one that encode has written. It returns the nodes that
// hold a descriptor.
func (t *table) decode(b []byte) (pinned []*node, err error) {
	if len(b) < headSize {
		return nil, errBadNodes
	}
	d := nodeDecoder{rest: b[headSize:], nodeSize: int(native.Uint32(b[8:])), nameSize: int(native.Uint32(b[12:]))}
	count := native.Uint64(b)
	if d.nodeSize < nodeSize || d.nameSize < nameSize || count > uint64(len(b)/nodeSize) {
		return nil, errBadNodes
	}
	// Each is allocated alone, so that its memory returns when the kernel forgets it.
	d.nodes = make([]*node, count)
	for i := range d.nodes {
		d.nodes[i] = new(node)
	}
	t.byID, t.displaced = make(map[uint64]*node, count), map[format.FID]*node{}
	for _, n := range d.nodes {
		if !d.readNode(n) {
			return nil, errBadNodes
		}
		t.insert(n)
		if n.cached.pinned {
			pinned = append(pinned, n)
		}
	}
	return pinned, nil
}

type nodeDecoder struct {
	rest               []byte
	nodeSize, nameSize int
	nodes              []*node
}

func (d *nodeDecoder) take(size int) (b []byte, ok bool) {
	if len(d.rest) < size {
		return nil, false
	}
	b, d.rest = d.rest[:size], d.rest[size:]
	return b, true
}

func (d *nodeDecoder) readNode(n *node) bool {
	b, ok := d.take(d.nodeSize)
	if !ok {
		return false
	}
	n.id = native.Uint64(b)
	n.fid = format.FID{Seq: native.Uint64(b[8:]), OID: native.Uint32(b[32:])}
	n.lookups = native.Uint64(b[16:])
	n.parkedBlocks = int64(native.Uint64(b[24:]))
	n.generation = native.Uint32(b[36:])
	if fd := int32(native.Uint32(b[40:])); fd >= 0 {
		n.cached = cachedFD{fd: int(fd), open: true, pinned: true}
	}
	n.kind = uint32(native.Uint16(b[44:]))
	flags := b[46]
	// An atomic store is slow enough to be worth skipping.
	for bit, field := range [...]*atomic.Bool{&n.linked, &n.nameKept, &n.doubtful, &n.parked} {
		if flags&(1<<bit) != 0 {
			field.Store(true)
		}
	}
	n.disowned, n.changed = flags&nodeDisowned != 0, flags&nodeChanged != 0
	n.names = make([]*name, b[47])
	for i := range n.names {
		if n.names[i] = d.readName(); n.names[i] == nil {
			return false
		}
	}
	return true
}

// readName returns nil if the name is malformed.
func (d *nodeDecoder) readName() *name {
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
	return &name{parent: parent, text: string(text), thread: native.Uint32(b[4:]), gone: b[10]&nameGone != 0, cached: b[10]&nameCached != 0}
}
