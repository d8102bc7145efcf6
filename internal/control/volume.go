package control

import (
	"context"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

// callsWait is how long a restart waits for the calls that are under way.
const callsWait = 5 * time.Second

// controlService serves the calls about the volume itself, its filesets, feeds, changelog and FIDs.
type controlService struct {
	rpc.UnimplementedControlServer
	volume *volume.Volume
	guard  *guard
	// restarting is held from the request for a restart until that is refused. Nobody waits for it.
	restarting sync.Mutex
}

func (s *controlService) Status(context.Context, *rpc.Empty) (*rpc.VolumeStatus, error) {
	s.volume.Status.Look()
	return s.volume.Status.Volume(), nil
}

func (s *controlService) Stop(_ context.Context, req *rpc.StopRequest) (*rpc.Empty, error) {
	return &rpc.Empty{}, s.volume.Stop(req.GetForce())
}

func (s *controlService) Restart(ctx context.Context, _ *rpc.Empty) (*rpc.RestartReply, error) {
	name := format.Quote(s.volume.Config.Name)
	if !s.restarting.TryLock() {
		return nil, format.Errorf(syscall.EBUSY, "volume %s is being restarted already", name)
	}
	restart, err := s.prepareRestart(ctx)
	if err != nil {
		s.restarting.Unlock()
		return nil, fmt.Errorf("volume %s goes on as it was: %w", name, err)
	}
	reply := &rpc.RestartReply{Restarts: restart.Count()}
	go restart.HandOver()
	return reply, nil
}

// prepareRestart does all that can be refused. After a success no more calls are served.
func (s *controlService) prepareRestart(ctx context.Context) (*volume.Restart, error) {
	restart, err := s.volume.PrepareRestart(ctx)
	if err != nil {
		return nil, err
	}
	if obstacle := s.guard.calls.closeWhenIdle(ctx, callsWait); obstacle != "" {
		restart.Cancel()
		return nil, format.Errorf(syscall.EBUSY, "a command is under way (%s); try again when that has ended", obstacle)
	}
	return restart, nil
}
