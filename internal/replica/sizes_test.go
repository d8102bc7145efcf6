package replica

import (
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

func TestAnOlderSizeNeverReplacesANewer(t *testing.T) {
	var s sizes
	id := fileID{Seq: 1}
	s.notice(&rpc.PeerMessage_Writers{Time: 1, Open: []*rpc.PeerMessage_Writers_Writer{{Id: id.message(), IoEpoch: 5}}})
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

func TestALeaseAcrossAReboot(t *testing.T) {
	clock := Clock(func() time.Duration { return time.Minute })
	now, hour := format.Now(), format.Time(time.Hour)
	for name, c := range map[string]struct {
		stored moment
		want   time.Duration
	}{
		"no reboot":           {moment{bootID(), time.Hour, now, now - hour}, time.Hour},
		"time is left":        {moment{"earlier", 0, now - hour, now + hour}, time.Hour + time.Minute},
		"it is over":          {moment{"earlier", time.Hour, now - 2*hour, now - hour}, 0},
		"the clock went back": {moment{"earlier", time.Hour, now + hour, now + 2*hour}, 0},
	} {
		if got := clock.reading(c.stored); got.Round(time.Minute) != c.want {
			t.Errorf("%s: it lasts until %v, want %v", name, got, c.want)
		}
	}
}
