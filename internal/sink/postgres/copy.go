package postgres

// COPY's binary form, all big-endian: a header; for each row a 16-bit count of
// fields, each a 32-bit length (-1 for NULL) and its bytes; then a count of -1.
// Writing it directly spares boxing every value.

import (
	"bytes"
	"context"
	"encoding/binary"
	"math"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/format"
)

const (
	copyHeader = "PGCOPY\n\xff\r\n\x00" + "\x00\x00\x00\x00" + "\x00\x00\x00\x00"
	nullLength = math.MaxUint32
	textOID    = 25
)

var be = binary.BigEndian

// copier collects rows for one table.
type copier struct {
	charset   charset
	statement string
	fields    uint16
	data      []byte
}

func newCopier(c charset, table, columns string) *copier {
	return &copier{
		charset: c, fields: uint16(strings.Count(columns, ",") + 1), data: []byte(copyHeader),
		statement: "COPY " + table + " (" + columns + ") FROM STDIN (FORMAT binary)",
	}
}

// send stores the rows, if there are any, and forgets them.
func (c *copier) send(ctx context.Context, tx pgx.Tx) error {
	if len(c.data) == len(copyHeader) {
		return nil
	}
	data := be.AppendUint16(c.data, math.MaxUint16)
	c.data = data[:len(copyHeader)]
	_, err := tx.Conn().PgConn().CopyFrom(ctx, bytes.NewReader(data), c.statement)
	return err
}

func (c *copier) row() { c.data = be.AppendUint16(c.data, c.fields) }

func (c *copier) word(n uint32) { c.data = be.AppendUint32(c.data, n) }

func (c *copier) null() { c.word(nullLength) }

func (c *copier) integer(n uint32) {
	c.word(4)
	c.word(n)
}

func (c *copier) bigint(n uint64) {
	c.word(8)
	c.data = be.AppendUint64(c.data, n)
}

func (c *copier) bigintUnless(n, absent uint64) {
	if n == absent {
		c.null()
	} else {
		c.bigint(n)
	}
}

func (c *copier) timestamp(t timestamp) { c.bigint(uint64(t)) }

// open starts a field whose length close fills in.
func (c *copier) open() (start int) {
	c.word(0)
	return len(c.data)
}

func (c *copier) close(start int) { be.PutUint32(c.data[start-4:], uint32(len(c.data)-start)) }

// verbatim writes what is text already.
func (c *copier) verbatim(s string) {
	c.word(uint32(len(s)))
	c.data = append(c.data, s...)
}

// name writes any bytes, and NULL for none.
func (c *copier) name(s string) {
	if s == "" {
		c.null()
		return
	}
	start := c.open()
	c.data = c.charset.append(c.data, s)
	c.close(start)
}

// fid writes what FID.String returns.
func (c *copier) fid(f format.FID) {
	start := c.open()
	b := c.data
	b = append(b, '[')
	if f.Seq != 0 {
		b = append(b, "0x"...)
	}
	b = strconv.AppendUint(b, f.Seq, 16)
	b = strconv.AppendUint(append(b, ":0x"...), uint64(f.OID), 16)
	b = strconv.AppendUint(append(b, ":0x"...), uint64(f.Ver), 16)
	b = append(b, ']')
	c.data = b
	c.close(start)
}

func (c *copier) optionalFID(f format.FID) {
	if f.IsZero() {
		c.null()
	} else {
		c.fid(f)
	}
}

// words writes a text[]: its dimensions, whether it has NULLs, the type of its
// elements, its length and first index, and the elements.
func (c *copier) words(words []string) {
	start := c.open()
	c.word(uint32(min(len(words), 1)))
	c.word(0)
	c.word(textOID)
	if len(words) > 0 {
		c.word(uint32(len(words)))
		c.word(1)
	}
	for _, word := range words {
		c.verbatim(word)
	}
	c.close(start)
}
