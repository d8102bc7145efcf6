package mount

import (
	"maps"
	"sync"
	"time"

	"github.com/llfeed/llfeed/format"
)

// IOEpoch numbers the time from a file's first open for writing to its last close. A
// later one has a greater number.
type IOEpoch uint64

type ioEpochs struct {
	mu   sync.Mutex
	last IOEpoch
	open map[format.FID]IOEpoch
	// unborn are the open files that were made since the last batch, so no peer has them.
	unborn  map[format.FID]IOEpoch
	changed chan struct{} // closed when open changes; nil if nobody waits
}

func (es *ioEpochs) init() {
	es.last, es.open, es.unborn = IOEpoch(time.Now().UnixNano()), map[format.FID]IOEpoch{}, map[format.FID]IOEpoch{}
}

func (es *ioEpochs) announce() {
	if es.changed != nil {
		close(es.changed)
		es.changed = nil
	}
}

// addWriter needs the file's node.
func (fs *FS) addWriter(f *file, created bool) {
	n, es := f.node, &fs.ioEpochs
	if n.writers = append(n.writers, f); len(n.writers) > 1 {
		return
	}
	es.mu.Lock()
	defer es.mu.Unlock()
	if es.last++; created {
		es.unborn[n.fid] = es.last
	} else {
		es.open[n.fid] = es.last
		es.announce()
	}
}

func (es *ioEpochs) end(fid format.FID) {
	es.mu.Lock()
	defer es.mu.Unlock()
	if delete(es.unborn, fid); es.open[fid] != 0 {
		delete(es.open, fid)
		es.announce()
	}
}

// IOEpochs returns those that are open, and a channel that is closed when that changes.
// Files that are new count from the first call with sending set.
func (fs *FS) IOEpochs(sending bool) (map[format.FID]IOEpoch, <-chan struct{}) {
	es := &fs.ioEpochs
	es.mu.Lock()
	defer es.mu.Unlock()
	if sending && len(es.unborn) > 0 {
		maps.Copy(es.open, es.unborn)
		clear(es.unborn)
		es.announce()
	}
	if es.changed == nil {
		es.changed = make(chan struct{})
	}
	return maps.Clone(es.open), es.changed
}

// IOEpochOf returns a file's open I/O epoch, or else a number that none of its past ones exceeds.
func (fs *FS) IOEpochOf(fid format.FID) (epoch IOEpoch, open bool) {
	es := &fs.ioEpochs
	es.mu.Lock()
	defer es.mu.Unlock()
	if epoch = max(es.open[fid], es.unborn[fid]); epoch != 0 {
		return epoch, true
	}
	return es.last, false
}
