package store

// bbolt trusts its file: damage makes it panic, loop or go back to an older state
// without a word. So the file is read here first, by its layout (version 2):
//
//	page    u64 id, u16 kind, u16 elements, u32 further pages; then the elements
//	meta    pages 0 and 1: u32 magic, version, page size, flags; u64 root page,
//	        sequence, freelist page, pages in use, transaction, FNV-1a of all that
//	branch  u32 distance to the key, u32 its length, u64 page
//	leaf    u32 flags, u32 distance to the key, u32 its length, u32 the value's
//	table   a value in the root: u64 page, u64 sequence; its leaf follows if the page is 0

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"math"
	"os"
	"regexp"
	"slices"

	"github.com/llfeed/llfeed/format"
)

const (
	pageHead    = 16
	elementSize = 16
	tableHead   = 16
	metaSize    = 64

	kindBranch   = 0x01
	kindLeaf     = 0x02
	kindFreelist = 0x10
	flagTable    = 0x01
)

var native = binary.NativeEndian

// survey is what a database file holds, and what is wrong with it.
type survey struct {
	data     []byte
	pageSize int
	visited  map[uint64]bool
	keeps    func(table string) bool // selects the tables whose items are kept; all are verified

	tables []*table
	damage []format.Damage
	lost   []string // what the damage has cost, in words
}

type table struct {
	name      string
	sequence  uint64
	highestID uint32 // the greatest sound key that is a number
	items     []item
}

// item is a key with its value, as they lie at an offset.
type item struct {
	offset     int
	flags      uint32
	key, value []byte
}

type meta struct{ root, freelist, pages, transaction uint64 }

func everyTable(string) bool { return true }

// surveyFile verifies the contents of a database file, and collects its sound items.
func surveyFile(data []byte) *survey { return surveyTables(data, everyTable) }

// surveyTables is surveyFile for a caller who needs the items of only some tables.
func surveyTables(data []byte, keeps func(table string) bool) *survey {
	s := &survey{data: data, pageSize: os.Getpagesize(), visited: map[uint64]bool{}, keeps: keeps}
	m, found := s.newestMeta()
	if found {
		s.readRoot(m.root)
	}
	if found && len(s.damage) == 0 {
		s.readFreelist(m)
	}
	return s
}

// itemsOf returns the sound items of a table.
func (s *survey) itemsOf(name string) []item {
	for _, t := range s.tables {
		if t.name == name && len(t.items) > 0 {
			return t.items
		}
	}
	return nil
}

func (s *survey) report(offset int, cause string) {
	s.damage = append(s.damage, format.Damage{File: FileName, Offset: int64(offset), Cause: cause})
}

func (s *survey) metaAt(offset int) (m meta, pageSize int, ok bool) {
	if offset+pageHead+metaSize > len(s.data) {
		return m, 0, false
	}
	b := s.data[offset+pageHead:]
	sum := fnv.New64a()
	sum.Write(b[:metaSize-8])
	m = meta{
		root:        native.Uint64(b[16:]),
		freelist:    native.Uint64(b[32:]),
		pages:       native.Uint64(b[40:]),
		transaction: native.Uint64(b[48:]),
	}
	return m, int(native.Uint32(b[8:])), sum.Sum64() == native.Uint64(b[metaSize-8:])
}

// newestMeta takes a bad meta page for damage: it lies in one sector, so no crash tears it.
func (s *survey) newestMeta() (newest meta, found bool) {
	for page := range 2 {
		m, pageSize, ok := s.metaAt(page * s.pageSize)
		if !ok {
			s.report(min(page*s.pageSize, len(s.data)), "bad meta page")
			continue
		}
		s.pageSize = pageSize
		if !found || m.transaction > newest.transaction {
			newest = m
			found = true
		}
	}
	if len(s.damage) > 0 {
		s.lost = append(s.lost, "perhaps the latest change to the definitions")
	}
	return newest, found
}

// page returns where a page starts and ends, if it is whole and was not met before.
func (s *survey) page(id uint64) (start, end int, ok bool) {
	pages := uint64(len(s.data) / s.pageSize)
	if id < 2 || id >= pages {
		return len(s.data), 0, false
	}
	start = int(id) * s.pageSize
	last := id + uint64(native.Uint32(s.data[start+12:]))
	if native.Uint64(s.data[start:]) != id || last >= pages || s.visited[id] {
		return start, 0, false
	}
	for ; id <= last; id++ {
		s.visited[id] = true
	}
	return start, int(last+1) * s.pageSize, true
}

// walk visits the items below a page. what names them, for when some are lost.
func (s *survey) walk(id uint64, what string, visit func(item)) {
	if start, end, ok := s.page(id); ok {
		s.walkNode(start, end, what, visit)
	} else {
		s.loseNode(start, what)
	}
}

func (s *survey) loseNode(offset int, what string) {
	s.report(offset, "bad page in "+what)
	if lost := "a part of " + what; !slices.Contains(s.lost, lost) {
		s.lost = append(s.lost, lost)
	}
}

// walkNode visits the items in or below the branch or leaf that lies from start to end.
func (s *survey) walkNode(start, end int, what string, visit func(item)) {
	b := s.data[start:end]
	if len(b) < pageHead {
		s.loseNode(start, what)
		return
	}
	kind := native.Uint16(b[8:])
	elementsEnd := pageHead + int(native.Uint16(b[10:]))*elementSize
	hidesElements := elementsEnd == pageHead && slices.ContainsFunc(b[pageHead:], isSet)
	if (kind != kindLeaf && kind != kindBranch) || elementsEnd > len(b) || hidesElements {
		s.loseNode(start, what)
		return
	}
	// Keys and values follow the elements without a gap, which verifies count and lengths.
	next := elementsEnd
	for at := pageHead; at < elementsEnd; at += elementSize {
		key, value, after := locateItem(b, at, kind)
		if key != next || after > len(b) {
			s.loseNode(start+at, what)
		}
		next = after
		if kind == kindBranch {
			s.walk(native.Uint64(b[at+8:]), what, visit)
		} else if after <= len(b) {
			visit(item{offset: start + key, flags: native.Uint32(b[at:]), key: b[key:value], value: b[value:after]})
		}
	}
}

// locateItem decodes the element at an offset in a node. It returns where that says that its
// key begins, and where its value begins and ends. The value of a branch's element is empty.
func locateItem(node []byte, at int, kind uint16) (key, value, end int) {
	word := func(i int) int { return int(native.Uint32(node[at+4*i:])) }
	if kind == kindBranch {
		key = at + word(0)
		value = key + word(1)
		return key, value, value
	}
	key = at + word(1)
	value = key + word(2)
	return key, value, value + word(3)
}

func isSet(b byte) bool { return b != 0 }

func (s *survey) readRoot(id uint64) {
	const what = "the list of tables"
	s.walk(id, what, func(it item) {
		if it.flags != flagTable || len(it.value) < tableHead {
			s.loseNode(it.offset, what)
		} else {
			s.readTable(it)
		}
	})
}

var namePattern = regexp.MustCompile(`"name":"([^"]*)"`)

func (s *survey) readTable(head item) {
	t := &table{name: string(head.key), sequence: native.Uint64(head.value[8:])}
	s.tables = append(s.tables, t)
	what := "table " + format.Quote(t.name)
	sum := checksumOf(t.name)
	keep := s.keeps(t.name)
	visit := func(it item) {
		if it.flags == 0 && sum.matches(it.key, it.value) {
			if len(it.key) == 4 {
				t.highestID = max(t.highestID, binary.BigEndian.Uint32(it.key))
			}
			if keep {
				t.items = append(t.items, it)
			}
			return
		}
		lost := fmt.Sprintf("the value for key %.20x in %s", it.key, what)
		s.report(it.offset, "checksum mismatch in "+lost)
		if name := namePattern.FindSubmatch(it.value); name != nil {
			lost += ", which seems to have been " + format.Quote(string(name[1]))
		}
		s.lost = append(s.lost, lost)
	}
	if page := native.Uint64(head.value); page == 0 {
		at := head.offset + len(head.key)
		s.walkNode(at+tableHead, at+len(head.value), what, visit)
	} else {
		s.walk(page, what, visit)
	}
	lagsBehind := t.sequence != 0 && t.sequence < uint64(t.highestID)
	if t.sequence > math.MaxUint32 || lagsBehind {
		s.report(head.offset, "bad counter of "+what)
		t.sequence = 0
	}
}

// readFreelist comes last, as it looks for a free page that is in use and would be overwritten.
func (s *survey) readFreelist(m meta) {
	start, end, ok := s.page(m.freelist)
	if !ok || !s.freelistHolds(s.data[start:end], m) {
		s.report(start, "bad list of free pages")
	}
}

func (s *survey) freelistHolds(page []byte, m meta) bool {
	if native.Uint16(page[8:]) != kindFreelist {
		return false
	}
	ids := page[pageHead:]
	count := uint64(native.Uint16(page[10:]))
	if count == math.MaxUint16 { // The true count comes first.
		count = native.Uint64(ids)
		ids = ids[8:]
	}
	if count > uint64(len(ids)/8) {
		return false
	}
	for i := range count {
		id := native.Uint64(ids[8*i:])
		if id < 2 || id >= m.pages || s.visited[id] {
			return false
		}
		s.visited[id] = true
	}
	return true
}
