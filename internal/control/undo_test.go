package control

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/peer"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/watch/backend"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

func TestAWatchedVolumeRefusesUndo(t *testing.T) {
	s := undoService{volume: &volume.Volume{Abilities: backend.Watch{}.Abilities(capture.Settings{})}}
	ctx := peer.NewContext(t.Context(), &peer.Peer{Addr: peerAddr{}}) // Its uid is 0.
	_, on := s.On(ctx, &rpc.UndoOnRequest{Name: format.Global})
	_, dry := s.rollBack(ctx, &rpc.RollbackRequest{DryRun: true}, nil)
	_, wet := s.rollBack(ctx, &rpc.RollbackRequest{}, nil)
	for _, err := range []error{on, dry, wet} {
		if !errors.Is(err, syscall.EOPNOTSUPP) || !strings.Contains(err.Error(), "lfs mount") {
			t.Errorf("got %v, want a refusal that names lfs mount", err)
		}
	}
}
