package memfs

import (
	"maps"
	"math/rand/v2"
	"slices"
)

const (
	sectorSize = 512
	blockSize  = 4096
)

// sector is never changed once stored, so that copies of a file can share it.
// A nil one reads as zeros.
type sector [sectorSize]byte

// contents is a file as either the page cache or the disk has it.
type contents struct {
	size    int64
	sectors []*sector
}

func (c *contents) at(i int64) *sector {
	if i < int64(len(c.sectors)) {
		return c.sectors[i]
	}
	return nil
}

func (c *contents) put(i int64, s *sector) {
	if missing := i + 1 - int64(len(c.sectors)); missing > 0 {
		c.sectors = append(c.sectors, make([]*sector, missing)...)
	}
	c.sectors[i] = s
}

// cut sets the length and forgets what lies beyond it.
func (c *contents) cut(size int64) {
	c.size = size
	c.sectors = c.sectors[:min(int64(len(c.sectors)), divideUp(size, sectorSize))]
	if s := c.at(size / sectorSize); s != nil {
		short := *s
		clear(short[size%sectorSize:])
		c.put(size/sectorSize, &short)
	}
}

func (c *contents) clone() contents { return contents{size: c.size, sectors: slices.Clone(c.sectors)} }

func divideUp(n, unit int64) int64 { return (n + unit - 1) / unit }

type inode struct {
	cache, disk contents
	dirty       map[int64][]*sector // each sector's values since it was last stored
	sizes       []int64             // likewise the length's
	blocks      map[int64]bool      // which are allocated
}

func newInode() *inode { return &inode{dirty: map[int64][]*sector{}, blocks: map[int64]bool{}} }

func (n *inode) used() int64 { return int64(len(n.blocks)) * blockSize }

func (n *inode) clone() *inode {
	c := &inode{
		cache: n.cache.clone(), disk: n.disk.clone(),
		dirty: maps.Clone(n.dirty), sizes: slices.Clone(n.sizes), blocks: maps.Clone(n.blocks),
	}
	for i, values := range c.dirty {
		c.dirty[i] = slices.Clip(values)
	}
	return c
}

func (n *inode) set(i int64, s *sector) {
	n.cache.put(i, s)
	n.dirty[i] = append(n.dirty[i], s)
}

func (n *inode) read(b []byte, offset int64) int {
	b = b[:max(0, min(int64(len(b)), n.cache.size-offset))]
	for rest := b; len(rest) > 0; {
		part := rest[:min(int64(len(rest)), sectorSize-offset%sectorSize)]
		if s := n.cache.at(offset / sectorSize); s != nil {
			copy(part, s[offset%sectorSize:])
		} else {
			clear(part)
		}
		rest = rest[len(part):]
		offset += int64(len(part))
	}
	return len(b)
}

func (n *inode) write(b []byte, offset int64) {
	if end := offset + int64(len(b)); len(b) > 0 && end > n.cache.size {
		n.cache.size = end
		n.sizes = append(n.sizes, end)
	}
	for len(b) > 0 {
		var s sector
		if old := n.cache.at(offset / sectorSize); old != nil {
			s = *old
		}
		done := copy(s[offset%sectorSize:], b)
		n.set(offset/sectorSize, &s)
		b = b[done:]
		offset += int64(done)
	}
}

// zero clears a range, and frees the blocks that lie wholly in it.
func (n *inode) zero(from, to int64) {
	for i := from / sectorSize; i < min(divideUp(to, sectorSize), int64(len(n.cache.sectors))); i++ {
		old := n.cache.at(i)
		if old == nil {
			continue
		}
		start := max(from-i*sectorSize, 0)
		end := min(to-i*sectorSize, sectorSize)
		if end-start == sectorSize {
			n.set(i, nil)
			continue
		}
		s := *old
		clear(s[start:end])
		n.set(i, &s)
	}
	maps.DeleteFunc(n.blocks, func(i int64, _ bool) bool { return i*blockSize >= from && (i+1)*blockSize <= to })
}

func (n *inode) truncate(size int64) {
	if size <= n.cache.size {
		n.zero(size, Unlimited)
	}
	n.cache.cut(size)
	n.sizes = append(n.sizes, size)
}

func (n *inode) sync() {
	for i := range n.dirty {
		n.disk.put(i, n.cache.at(i))
	}
	n.disk.cut(n.cache.size)
	clear(n.dirty)
	n.sizes = nil
}

// botchSync stores some dirty sectors and merely marks the others clean.
func (n *inode) botchSync(r *rand.Rand) {
	luck := newLuck(r)
	for _, i := range slices.Sorted(maps.Keys(n.dirty)) {
		n.disk.put(i, choose(luck, n.disk.at(i), n.dirty[i]))
	}
	clear(n.dirty)
}

func (n *inode) afterPowerFailure(l luck) *inode {
	c := newInode()
	c.disk = n.disk.clone()
	for _, i := range slices.Sorted(maps.Keys(n.dirty)) {
		c.disk.put(i, choose(l, n.disk.at(i), n.dirty[i]))
	}
	c.disk.cut(choose(luck{Rand: l.Rand, newest: 0.5}, n.disk.size, n.sizes))
	c.cache = c.disk.clone()
	for i := range n.blocks {
		if i*blockSize < c.disk.size {
			c.blocks[i] = true
		}
	}
	for i, s := range c.disk.sectors {
		if s != nil {
			c.blocks[int64(i)*sectorSize/blockSize] = true
		}
	}
	return c
}
