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
		_ = c.patcher.patch(p, func() error { return nil })
		err = errors.Join(err, c.reserve.discard(p.header.id.FileName(), c.sparesWanted()))
	}
	return err
}

// unlist returns the logs that the catalog durably no longer names.
func (c *Catalog) unlist(ids []LogID) ([]*plain, error) {
	c.listing.mu.Lock()
	defer c.listing.mu.Unlock()
	c.mu.Lock()
	current := c.logs.current.header.id
	goes := func(id LogID) bool {
		_, named := slices.BinarySearch(ids, id)
		return named && id < current
	}
	dropped := slices.DeleteFunc(slices.Clone(c.logs.all), func(p *plain) bool { return !goes(p.header.id) })
	kept := slices.DeleteFunc(c.logs.ids(), goes)
	failed := c.refusal()
	c.mu.Unlock()
	if failed != nil || len(dropped) == 0 {
		return nil, failed
	}
	err := c.listing.replace(kept)
	if err == nil {
		err = c.listing.sync()
	}
	if err != nil {
		return nil, fmt.Errorf("write the log catalog: %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.logs.all = slices.DeleteFunc(c.logs.all, func(p *plain) bool { return goes(p.header.id) })
	c.heldVoids = slices.DeleteFunc(c.heldVoids, func(v void) bool { return goes(v.log.header.id) })
	return dropped, nil
}
