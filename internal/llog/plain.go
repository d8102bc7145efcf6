package llog

import (
	"cmp"
	"slices"
	"time"
)

// keptBuffer is the most memory that a log's unsynced records keep between two syncs.
const keptBuffer = 4 << 20

// plain is what is known of one plain log. Its methods need the catalog's mu.
type plain struct {
	header  header
	written extent
	used    int64  // disk space
	owned   int64  // the file's length, if it was a spare; zeros follow its records
	patches uint64 // counts changes that may have invalidated a reader's offset; guarded by the patcher

	// unsynced is a copy of the records beyond header.synced. While they are held, stored
	// says how much of it has been written again.
	unsynced []byte
	stored   int
}

func newPlain(uuid UUID, id LogID) *plain {
	return &plain{
		header:  header{created: time.Now().Unix(), uuid: uuid, id: id, synced: emptyExtent},
		written: emptyExtent,
		used:    headerSize,
	}
}

func (p *plain) info() LogInfo {
	records := p.written.next - 1
	info := LogInfo{
		ID: p.header.id, Created: time.Unix(p.header.created, 0), Records: records, Live: records,
		Size: p.written.size, Used: p.used, Swept: p.header.bitmapFor == p.written.size,
	}
	if info.Swept {
		info.Live = p.header.live
	}
	return info
}

// takes reports whether a batch belongs in this log, which is to end at a size, and not in the next.
func (p *plain) takes(b *Batch, logSize int64) bool {
	at := p.written
	return at == emptyExtent || (at.size < logSize && at.next+b.count <= maxIndex+1)
}

// add accounts for a sealed batch, and returns its first address.
func (p *plain) add(b *Batch) Address {
	at := p.written
	p.written = extent{size: at.size + int64(len(b.buf)), next: at.next + b.count}
	p.used += max(p.written.size-max(at.size, p.owned), 0)
	p.unsynced = append(p.unsynced, b.buf...)
	return MakeAddress(p.header.id, at.next)
}

// cutEnd erases whatever follows the records in the log's file, and keeps the blocks
// that it has from the reserve.
func (p *plain) cutEnd(f File) error {
	if err := f.Truncate(max(p.written.size, p.owned)); err != nil {
		return err
	}
	if p.written.size >= p.owned {
		return nil
	}
	return writeAt(f, make([]byte, p.owned-p.written.size), p.written.size)
}

// markSynced notes in the header how far the log is synced. It follows the sync, so the mark is
// true whenever it reaches the disk.
func (p *plain) markSynced(f File, upTo extent) error {
	rest := p.unsynced[upTo.size-p.header.synced.size:]
	if cap(p.unsynced) > keptBuffer {
		p.unsynced = nil
	}
	p.unsynced = append(p.unsynced[:0], rest...)
	p.header.synced = upTo
	p.stored = 0
	return writeAt(f, p.header.encodeFields(), 0)
}

// seal makes the log's header tell its whole length, durably.
func (p *plain) seal(f File) error {
	// XFS sets blocks aside beyond the end of a growing file, and this returns them.
	if err := f.Truncate(max(p.written.size, p.owned)); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	if err := p.markSynced(f, p.written); err != nil {
		return err
	}
	return f.Sync()
}

// logList is the plain logs of a catalog. Its methods need the catalog's mu.
type logList struct {
	all     []*plain // oldest first, and never empty; only the last is appended to
	current *plain   // the last log that has a file; later ones are held in memory
}

func (l *logList) last() *plain { return l.all[len(l.all)-1] }

// search returns the place that a log has in all, or would have.
func (l *logList) search(id LogID) (int, bool) {
	return slices.BinarySearchFunc(l.all, id, func(p *plain, id LogID) int { return cmp.Compare(p.header.id, id) })
}

// ids returns the logs that have files.
func (l *logList) ids() (ids []LogID) {
	for _, p := range l.all {
		if p.header.id <= l.current.header.id {
			ids = append(ids, p.header.id)
		}
	}
	return ids
}

// withoutFiles returns the logs that follow the current one.
func (l *logList) withoutFiles() []*plain {
	current, _ := l.search(l.current.header.id)
	return l.all[current+1:]
}

// unsyncedBytes returns how much of the records is not known to be on the disk.
func (l *logList) unsyncedBytes() int {
	bytes := len(l.current.unsynced)
	for _, p := range l.withoutFiles() {
		bytes += len(p.unsynced)
	}
	return bytes
}
