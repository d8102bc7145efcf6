package replica

import (
	"maps"
	"sync"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
)

// staleSizes are the files whose size here is stale: the other side has them open for writing,
// or has had since its last batch.
type staleSizes struct {
	mu    sync.Mutex // guards files, and is taken by each stat on a replica
	files map[wire.FileID]*staleSize
}

type staleSize struct {
	closed format.Time // by the other side's clock; 0 while it is open

	// These are from the newest answer to a glimpse.
	size   int64
	epoch  capture.IOEpoch
	serial uint64
}

// notice takes the other side's list of open files. Those that are not on it have been closed.
func (s *staleSizes) notice(list *rpc.PeerMessage_Writers) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files == nil || len(s.files) > 2*maxWriters { // The peer must not make it grow without limit.
		s.files = map[wire.FileID]*staleSize{}
	}
	for _, f := range s.files {
		if f.closed == 0 {
			f.closed = format.Time(list.GetTime())
		}
	}
	for _, writer := range list.GetOpen() {
		id := wire.IDOf(writer.GetId())
		if s.files[id] == nil {
			s.files[id] = &staleSize{}
		}
		s.files[id].closed = 0
	}
}

// arrived makes strict the files that were closed by the end of a batch.
func (s *staleSizes) arrived(end format.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.files, func(_ wire.FileID, f *staleSize) bool { return f.closed != 0 && f.closed <= end })
}

func (s *staleSizes) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files = nil
}

func (s *staleSizes) empty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.files) == 0
}

func (s *staleSizes) has(id wire.FileID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.files[id] != nil
}

// learn returns the size after an answer, which may have been overtaken by a newer one.
// It reports false if the file here is as good.
func (s *staleSizes) learn(id wire.FileID, answer *rpc.GlimpseReply) (int64, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.files[id]
	if f == nil {
		return answer.GetSize(), answer.GetFound()
	}
	if !answer.GetFound() {
		if f.closed != 0 && !answer.GetPending() { // It was closed unchanged.
			delete(s.files, id)
		}
		return 0, false
	}
	epoch := capture.IOEpoch(answer.GetIoEpoch())
	if epoch > f.epoch || (epoch == f.epoch && answer.GetSerial() > f.serial) {
		f.size = answer.GetSize()
		f.epoch = epoch
		f.serial = answer.GetSerial()
	}
	return f.size, true
}

// isStale reports whether the other side may know a file's size better. Finding the file's id
// reads the stored pairs, which can wait for their commit. So that is done outside the lock of
// the sizes, and only if any file is stale.
func (l *link) isStale(fid format.FID) bool {
	return !l.sizes.empty() && l.sizes.has(l.ids.Of(fid))
}
