package replica

import (
	"maps"
	"sync"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/rpc"
)

// sizes are the files whose size here is stale: the other side has them open for writing,
// or has had since its last batch.
type sizes struct {
	mu    sync.Mutex
	files map[fileID]*staleSize
}

type staleSize struct {
	epoch  mount.IOEpoch
	closed format.Time // by the other side's clock; 0 while it is open

	// The newest answer.
	size     int64
	answered mount.IOEpoch
	serial   uint64
}

func (s *sizes) notice(list *rpc.PeerMessage_Writers) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files == nil || len(s.files) > 2*maxWriters {
		s.files = map[fileID]*staleSize{}
	}
	for _, f := range s.files {
		if f.closed == 0 {
			f.closed = format.Time(list.GetTime())
		}
	}
	for _, w := range list.GetOpen() {
		id := idOf(w.GetId())
		if s.files[id] == nil {
			s.files[id] = &staleSize{}
		}
		s.files[id].epoch, s.files[id].closed = mount.IOEpoch(w.GetIoEpoch()), 0
	}
}

// arrived makes strict the files that were closed by the end of a batch.
func (s *sizes) arrived(end format.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.files, func(_ fileID, f *staleSize) bool { return f.closed != 0 && f.closed <= end })
}

func (s *sizes) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files = nil
}

// stale calls id only if any file is.
func (s *sizes) stale(id func() fileID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.files) > 0 && s.files[id()] != nil
}

// learn returns the size after an answer, which may have been overtaken by a newer one.
// It reports false if the file here is as good.
func (s *sizes) learn(id fileID, answer *rpc.GlimpseReply) (int64, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f, epoch := s.files[id], mount.IOEpoch(answer.GetIoEpoch())
	switch {
	case f == nil:
		return answer.GetSize(), answer.GetFound()
	case !answer.GetFound():
		if f.closed != 0 && !answer.GetPending() {
			delete(s.files, id)
		}
		return 0, false
	case epoch > f.answered || (epoch == f.answered && answer.GetSerial() > f.serial):
		f.size, f.answered, f.serial = answer.GetSize(), epoch, answer.GetSerial()
	}
	return f.size, true
}
