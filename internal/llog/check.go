package llog

import (
	"context"
	"errors"
	"slices"
)

// imageLimit is enough of a file to see that it is too long.
const imageLimit = maxFileSize + align

// Check verifies a catalog that nobody has open, and returns all its damage. It
// changes nothing. What a crash leaves, such as a torn tail, is no damage. The
// error is for what kept it from looking: failed I/O, or a newer format.
func Check(fsys FS, uuid UUID, verify Verify) ([]Damage, error) {
	plan, err := planRepair(fsys, uuid, verify)
	return plan.Damage, err
}

// Check is the function Check for a catalog in use. It reads one log at a time
// into memory while appends go on, and calls verify with no lock held.
func (c *Catalog) Check(ctx context.Context, verify Verify) ([]Damage, error) {
	c.listing.mu.Lock()
	list, _, err := surveyCatalog(c.fs, c.opts.UUID)
	c.mu.Lock()
	ids := c.logs.ids()
	c.mu.Unlock()
	c.listing.mu.Unlock()
	if err != nil {
		return nil, err
	}
	damage := list.damage
	for _, id := range ids {
		if err := ctx.Err(); err != nil {
			return damage, err
		}
		s, err := c.surveyLive(id, verify)
		if err != nil {
			return damage, err
		}
		damage = append(damage, s.damage...)
	}
	return damage, nil
}

// surveyLive finds nothing in a log that has been dropped.
func (c *Catalog) surveyLive(id LogID, verify Verify) (*survey, error) {
	img, written, last, err := c.snapshot(id)
	if err != nil || written == (extent{}) {
		return &survey{}, err
	}
	return surveyLog(img, c.opts.UUID, last, written, verify)
}

// snapshot reads a log as it was at one moment, and returns its extent then.
func (c *Catalog) snapshot(id LogID) (img image, written extent, last bool, err error) {
	// A log that is listed now keeps its file until this lock is released.
	c.patcher.mu.RLock()
	defer c.patcher.mu.RUnlock()
	var front image
	c.mu.Lock()
	if i, found := c.logs.search(id); found {
		written = c.logs.all[i].written
		last = c.logs.all[i] == c.logs.current
		if c.Holding() {
			written = c.logs.all[i].header.synced
		}
		if last {
			front, err = readImage(c.fs, id, bitmapAt) // Syncs rewrite these bytes, under c.mu.
		}
	}
	c.mu.Unlock()
	if err != nil || written == (extent{}) {
		return image{}, extent{}, false, err
	}
	limit := int64(imageLimit)
	if last {
		limit = written.size
	}
	img, err = readImage(c.fs, id, limit)
	copy(img.data, front.data)
	return img, written, last, err
}

// surveyCatalog returns the logs that the catalog's file still names.
func surveyCatalog(fsys FS, uuid UUID) (s *survey, ids []LogID, err error) {
	img, err := readImage(fsys, 0, imageLimit)
	if err != nil {
		return nil, nil, err
	}
	s, err = surveyLog(img, uuid, false, extent{}, func(r Record) (err error) {
		ids, err = appendListed(ids, r)
		return err
	})
	if err == nil && len(s.lost) == 0 && (len(ids) == 0 || len(ids) < len(s.pieces)) {
		s.report(headerSize, "the list of logs is incomplete")
		s.lose(maxIndex)
	}
	return s, ids, err
}

// findLogs returns the logs that belong to the catalog. Unless that list is
// certain, it has every log with a file, and others may have existed.
func findLogs(fsys FS, uuid UUID) (list *survey, ids []LogID, certain bool, err error) {
	if list, ids, err = surveyCatalog(fsys, uuid); err != nil {
		return nil, nil, false, err
	}
	present, err := listLogs(fsys)
	if err != nil {
		return nil, nil, false, err
	}
	if len(list.lost) == 0 {
		err := requireCurrent(fsys, ids[len(ids)-1], present)
		d, stale := errors.AsType[*Damage](err)
		if !stale {
			return list, ids, true, err
		}
		list.damage = append(list.damage, *d)
	}
	return list, slices.Compact(slices.Sorted(slices.Values(append(ids, present...)))), false, nil
}
