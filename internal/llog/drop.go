package llog

import (
	"errors"
	"slices"
)

// Drop removes ended logs without reading them.
func (c *Catalog) Drop(ids []LogID) error {
	dropped, err := c.unlist(slices.Sorted(slices.Values(ids)))
	for _, p := range dropped {
		// The name goes outside patch: freeing a large file would hold up readers.
		_ = c.patch(p, func() error { return nil })
		err = errors.Join(err, c.fs.Remove(p.header.id.FileName()))
	}
	return err
}

func (c *Catalog) unlist(ids []LogID) ([]*plain, error) {
	c.listing.Lock()
	defer c.listing.Unlock()
	c.mu.Lock()
	var kept, dropped []*plain
	var keptIDs []LogID
	for _, p := range c.logs {
		if _, drop := slices.BinarySearch(ids, p.header.id); drop && p != c.last() {
			dropped = append(dropped, p)
		} else {
			kept, keptIDs = append(kept, p), append(keptIDs, p.header.id)
		}
	}
	failed := c.refusal()
	c.mu.Unlock()
	if failed != nil || len(dropped) == 0 {
		return nil, failed
	}
	if err := c.WithSpace(NeedVital, func() error { return writeCatalog(c.fs, c.opts.UUID, keptIDs) }); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.logs = kept
	return dropped, nil
}
