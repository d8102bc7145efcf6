package mount

import (
	"maps"
	"sync"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
)

// ioEpochs tells replicas which files are being written.
type ioEpochs struct {
	mu   sync.Mutex // guards the rest
	last capture.IOEpoch
	open map[format.FID]capture.IOEpoch
	// unsent are the open files that were made since the last batch, so no peer has them.
	unsent  map[format.FID]capture.IOEpoch
	changed chan struct{} // closed when open changes; nil if nobody waits
}

func newIOEpochs() *ioEpochs {
	return &ioEpochs{
		last:   capture.IOEpoch(time.Now().UnixNano()),
		open:   map[format.FID]capture.IOEpoch{},
		unsent: map[format.FID]capture.IOEpoch{},
	}
}

// announce wakes those who wait for a change. It needs mu.
func (es *ioEpochs) announce() {
	if es.changed != nil {
		close(es.changed)
		es.changed = nil
	}
}

func (es *ioEpochs) begin(fid format.FID, created bool) {
	es.mu.Lock()
	defer es.mu.Unlock()
	es.last++
	if created {
		es.unsent[fid] = es.last
		return
	}
	es.open[fid] = es.last
	es.announce()
}

func (es *ioEpochs) end(fid format.FID) {
	es.mu.Lock()
	defer es.mu.Unlock()
	delete(es.unsent, fid)
	if es.open[fid] != 0 {
		delete(es.open, fid)
		es.announce()
	}
}

func (es *ioEpochs) snapshot(sending bool) (map[format.FID]capture.IOEpoch, <-chan struct{}) {
	es.mu.Lock()
	defer es.mu.Unlock()
	if sending && len(es.unsent) > 0 {
		maps.Copy(es.open, es.unsent)
		clear(es.unsent)
		es.announce()
	}
	if es.changed == nil {
		es.changed = make(chan struct{})
	}
	return maps.Clone(es.open), es.changed
}

func (es *ioEpochs) of(fid format.FID) (epoch capture.IOEpoch, open bool) {
	es.mu.Lock()
	defer es.mu.Unlock()
	if epoch := max(es.open[fid], es.unsent[fid]); epoch != 0 {
		return epoch, true
	}
	return es.last, false
}

// IOEpochs returns those that are open, and a channel that is closed when that changes.
// Files that are new count from the first call with sending set.
func (fs *FS) IOEpochs(sending bool) (map[format.FID]capture.IOEpoch, <-chan struct{}) {
	return fs.ioEpochs.snapshot(sending)
}

// IOEpochOf returns a file's open I/O epoch, or else a number that none of its past ones exceeds.
func (fs *FS) IOEpochOf(fid format.FID) (epoch capture.IOEpoch, open bool) {
	return fs.ioEpochs.of(fid)
}

// IsOpenForWriting reports whether any user has a file open for writing.
func (fs *FS) IsOpenForWriting(fid format.FID) bool {
	_, open := fs.ioEpochs.of(fid)
	return open
}
