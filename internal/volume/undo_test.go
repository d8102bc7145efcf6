package volume

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/peer"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

func TestAWatchedVolumeRefusesUndo(t *testing.T) {
	v := &Volume{cfg: Config{Mode: ModeWatch}}
	ctx := peer.NewContext(t.Context(), &peer.Peer{Addr: peerAddr{}}) // Its uid is 0.
	_, on := undoService{Volume: v}.On(ctx, &rpc.UndoOnRequest{Name: format.Global})
	_, dry := v.rollBack(ctx, &rpc.RollbackRequest{DryRun: true}, nil, nil)
	_, wet := v.rollBack(ctx, &rpc.RollbackRequest{}, nil, nil)
	for _, err := range []error{on, dry, wet} {
		if !errors.Is(err, syscall.EOPNOTSUPP) || !strings.Contains(err.Error(), "lfs mount") {
			t.Errorf("got %v, want a refusal that names lfs mount", err)
		}
	}
}
