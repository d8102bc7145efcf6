package llog

import "fmt"

// Void durably turns records into padding, in any log. Unlike a cancelled
// record, a voided one is never read again. Records that are gone are ignored.
func (c *Catalog) Void(records []Record) error {
	for len(records) > 0 {
		id, n := records[0].Cookie.Log(), 1
		for n < len(records) && records[n].Cookie.Log() == id {
			n++
		}
		p, _, err := c.toPatch(id)
		if err != nil {
			return err
		}
		if p != nil {
			err = withFile(c.fs, id.FileName(), func(f File) error { return c.void(f, p, records[:n]) })
		}
		if err != nil {
			return c.Fail(fmt.Errorf("void records of log %s: %w", id.FileName(), err))
		}
		records = records[n:]
	}
	return nil
}

func (c *Catalog) void(f File, p *plain, records []Record) error {
	defer c.voids.Add(1)
	id, found := p.header.id, make([]byte, headSize)
	for _, r := range records {
		if err := readFull(f, id.FileName(), found, r.Offset); err != nil {
			return err
		}
		// Longer padding may begin here by now, and its head must stay.
		if r.Type.isFiller() || decodeHead(found) != (head{size: r.Size, index: r.Cookie.Index(), typ: r.Type}) {
			continue
		}
		padding := fillerHead(id, TypePadding, r.Size, r.Cookie.Index())
		if err := c.patch(p, func() error { return writeAt(f, padding, r.Offset) }); err != nil {
			return err
		}
	}
	return f.Sync()
}
