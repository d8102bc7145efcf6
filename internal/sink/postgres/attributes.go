package postgres

import (
	"math"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// timestamp is a timestamptz: microseconds since 2000.
type timestamp int64

const (
	year2000  = 946684800
	year1     = -62135596800
	year10000 = 253402300800
)

// timestampOf makes a time that clients could not read infinite. Any user can set
// one that PostgreSQL refuses, which would stall the sink.
func timestampOf(t format.FileTime) timestamp {
	switch {
	case t.Sec < year1:
		return math.MinInt64
	case t.Sec >= year10000:
		return math.MaxInt64
	}
	return timestamp((t.Sec-year2000)*1e6 + int64(t.Nsec/1e3))
}

func timestampAt(t format.Time) timestamp { return timestamp(t/1e3 - year2000*1e6) }

// attributeColumns are in both lfs_entries and lfs_files.
const (
	attributeColumns = "size, owner_uid, owner_gid, nlink, atime, mtime, ctime, mode"
	attributeCount   = 8
)

// attributes are those columns' values, which are all NULL unless valid.
type attributes struct {
	valid                     bool
	size, owner, group, nlink uint64
	atime, mtime, ctime       timestamp
	mode                      uint32
}

func attributesOf(mode uint32, s *format.Stat) attributes {
	if !s.Valid {
		return attributes{}
	}
	return attributes{
		valid: true, size: s.Size, owner: uint64(s.Owner), group: uint64(s.Group), nlink: uint64(s.Nlink),
		atime: timestampOf(s.Atime), mtime: timestampOf(s.Mtime), ctime: timestampOf(s.Ctime),
		mode: mode &^ syscall.S_IFMT,
	}
}

// decodeAttributes reads the columns from a result in binary form.
func decodeAttributes(fields [][]byte) attributes {
	for _, field := range fields[:attributeCount] {
		if field == nil {
			return attributes{}
		}
	}
	number := func(i int) uint64 { return be.Uint64(fields[i]) }
	return attributes{
		valid: true, size: number(0), owner: number(1), group: number(2), nlink: number(3),
		atime: timestamp(number(4)), mtime: timestamp(number(5)), ctime: timestamp(number(6)),
		mode: be.Uint32(fields[7]),
	}
}

func (c *copier) attributes(a attributes) {
	if !a.valid {
		for range attributeCount {
			c.null()
		}
		return
	}
	c.bigint(a.size)
	c.bigint(a.owner)
	c.bigint(a.group)
	c.bigint(a.nlink)
	c.timestamp(a.atime)
	c.timestamp(a.mtime)
	c.timestamp(a.ctime)
	c.integer(a.mode)
}
