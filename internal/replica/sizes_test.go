package replica

import (
	"testing"

	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
)

func TestAnOlderSizeNeverReplacesANewer(t *testing.T) {
	var s staleSizes
	id := wire.FileID{Seq: 1}
	open := []*rpc.PeerMessage_Writers_Writer{{Id: id.Message(), IoEpoch: 5}}
	s.notice(&rpc.PeerMessage_Writers{Time: 1, Open: open})
	for _, step := range []struct {
		epoch, serial uint64
		size, want    int64
	}{{6, 2, 10, 10}, {5, 9, 99, 10}, {6, 1, 99, 10}, {6, 3, 4, 4}, {7, 1, 20, 20}} {
		answer := &rpc.GlimpseReply{Found: true, IoEpoch: step.epoch, Serial: step.serial, Size: step.size}
		if got, _ := s.learn(id, answer); got != step.want {
			t.Errorf("after %v the size is %d, want %d", answer, got, step.want)
		}
	}
}
