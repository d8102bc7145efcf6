package llog

import (
	"errors"
	"fmt"
	"slices"
)

// Drop removes ended logs without reading them. Their files restore the reserve first.
func (c *Catalog) Drop(ids []LogID) error {
	dropped, err := c.unlist(slices.Sorted(slices.Values(ids)))
	for _, p := range dropped {
		// The file goes outside patch: freeing a large one would hold up readers.
		_ = c.patch(p, func() error { return nil })
		err = errors.Join(err, c.reserve.discard(p.header.id.FileName(), c.sparesWanted()))
	}
	return err
}

// unlist returns the logs that the catalog durably no longer names.
func (c *Catalog) unlist(ids []LogID) ([]*plain, error) {
	c.listing.Lock()
	defer c.listing.Unlock()
	c.mu.Lock()
	current := c.current.header.id
	goes := func(id LogID) bool {
		_, named := slices.BinarySearch(ids, id)
		return named && id < current
	}
	dropped := slices.DeleteFunc(slices.Clone(c.logs), func(p *plain) bool { return !goes(p.header.id) })
	kept, failed := slices.DeleteFunc(c.ids(), goes), c.refusal()
	c.mu.Unlock()
	if failed != nil || len(dropped) == 0 {
		return nil, failed
	}
	err := c.list(kept)
	if err == nil {
		err = c.settleList()
	}
	if err != nil {
		return nil, fmt.Errorf("write the log catalog: %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.logs = slices.DeleteFunc(c.logs, func(p *plain) bool { return goes(p.header.id) })
	c.heldVoids = slices.DeleteFunc(c.heldVoids, func(v heldVoid) bool { return goes(v.log.header.id) })
	return dropped, nil
}
