package llog

// The catalog's file is itself a log, with one record for each plain log: its
// u64 id. It is small, so every change writes it anew, into its twin.
// A plain log exists before the catalog names it and until after it no longer
// does; opening removes those that it does not name.

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	catalogName = "catalog"
	newSuffix   = ".new"
	maxLogID    = 1<<48 - 1
)

func readCatalog(fsys FS, uuid UUID) (ids []LogID, err error) {
	err = withFile(fsys, catalogName, func(f File) error {
		h, live, err := readHeader(f, catalogName, 0, uuid)
		if err != nil {
			return err
		}
		if live == nil || h.synced == emptyExtent {
			return &Damage{File: catalogName, Offset: bitmapAt, Cause: causeBitmap}
		}
		var bad error
		err = scanFile(f, catalogName, 0, emptyExtent, h.synced.size, func(r Record) {
			ids, err = appendListed(ids, r)
			if err != nil && bad == nil {
				bad = &Damage{File: catalogName, Offset: r.Offset, Cause: err.Error()}
			}
		})
		return cmp.Or(bad, err)
	})
	return ids, err
}

// appendListed adds the log that a record of the catalog names.
func appendListed(ids []LogID, r Record) ([]LogID, error) {
	if r.Type != typeCatalog {
		return ids, errors.New("the record is no catalog entry")
	}
	id := LogID(le.Uint64(r.Body))
	inOrder := len(ids) == 0 || id > ids[len(ids)-1]
	if id == 0 || id > maxLogID || !inOrder {
		return ids, fmt.Errorf("log %d is out of place", id)
	}
	return append(ids, id), nil
}

func encodeCatalog(uuid UUID, ids []LogID) []byte {
	var b Batch
	for _, id := range ids {
		b.Add(typeCatalog, func(body []byte) []byte { return le.AppendUint64(body, uint64(id)) })
	}
	b.seal(0, 1)
	end := extent{size: headerSize + int64(len(b.buf)), next: b.count + 1}
	h := header{created: time.Now().Unix(), uuid: uuid, synced: end, bitmapFor: end.size}
	return append(h.encode(allLive(end.next)), b.buf...)
}

func writeCatalog(fsys FS, uuid UUID, ids []LogID) error {
	if err := ReplaceFile(fsys, catalogName, encodeCatalog(uuid, ids)); err != nil {
		return fmt.Errorf("write the log catalog: %w", err)
	}
	return nil
}

// catalogSize is the length of a catalog's file. One that nearly fills its last block
// has zeros into the next, so that it can name a log for each spare on a full disk.
func catalogSize(logs int) int64 {
	size := headerSize + int64(logs)*align
	if ahead := size + 2*spares*align; (ahead-1)/blockSize > (size-1)/blockSize {
		return ahead
	}
	return size
}

// listing is the file of an open catalog.
type listing struct {
	fs        FS
	uuid      UUID
	keepsTwin bool // so that it can be replaced on a full disk

	mu       sync.Mutex // held while the file changes; the methods need it, and it guards the fields below
	count    int        // how many logs the file names
	unsynced bool       // the file is new, and its name not yet durable
}

// replace makes the file name these logs. That is durable after sync.
func (l *listing) replace(ids []LogID) error {
	if err := swapIn(l.fs, catalogName, encodeCatalog(l.uuid, ids), catalogSize(len(ids))); err != nil {
		return err
	}
	l.count = len(ids)
	l.unsynced = true
	return nil
}

func (l *listing) sync() error {
	if !l.unsynced {
		return nil
	}
	if err := l.fs.Sync(); err != nil {
		return err
	}
	l.unsynced = false
	if l.keepsTwin {
		prepareTwin(l.fs, catalogName, catalogSize(l.count))
	}
	return nil
}

// listLogs returns the plain logs that have files, in order.
func listLogs(fsys FS) ([]LogID, error) {
	names, err := fsys.List()
	var ids []LogID
	for _, name := range names {
		id, err := strconv.ParseUint(strings.TrimSuffix(name, ".llog"), 16, 48)
		if err == nil && id > 0 && LogID(id).FileName() == name {
			ids = append(ids, LogID(id))
		}
	}
	slices.Sort(ids)
	return ids, err
}

// requireCurrent finds a catalog whose last log is not the newest. No crash leaves
// records in a log that has yet to be named, so such a log is no stray.
func requireCurrent(fsys FS, last LogID, present []LogID) error {
	after, _ := slices.BinarySearch(present, last+1)
	for _, id := range present[after:] {
		err := withFile(fsys, id.FileName(), func(f File) error {
			// A log that was a spare is longer than its header, but has zeros there.
			first := make([]byte, headSize)
			_, err := f.ReadAt(first, headerSize)
			if errors.Is(err, io.EOF) {
				err = nil
			}
			if err == nil && !allZero(first) {
				return &Damage{File: catalogName, Cause: "it lacks the newer log " + id.FileName()}
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
