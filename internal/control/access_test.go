package control

import (
	"context"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/peer"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

func TestWhoMayCall(t *testing.T) {
	staff := uint32(50)
	g := &guard{volume: &volume.Volume{Config: volume.Config{AdminGroup: &staff}}}
	root, admin, other := process.Peer{}, process.Peer{UID: 1, GID: staff}, process.Peer{UID: 2, GID: 2}
	for method, want := range map[string][3]syscall.Errno{
		rpc.Control_Status_FullMethodName:        {0, 0, syscall.EPERM},
		rpc.Undo_Rollback_FullMethodName:         {0, 0, syscall.EPERM},
		"/a.Service/WithNoRule":                  {0, 0, syscall.EPERM},
		rpc.Control_ChangelogRead_FullMethodName: {0, 0, syscall.EACCES},
		rpc.Control_FeedRead_FullMethodName:      {0, 0, 0},
		rpc.Control_Stop_FullMethodName:          {0, syscall.EPERM, syscall.EPERM},
		rpc.Control_Restart_FullMethodName:       {0, syscall.EPERM, syscall.EPERM},
	} {
		for i, who := range []process.Peer{root, admin, other} {
			ctx := peer.NewContext(t.Context(), &peer.Peer{Addr: peerAddr{peer: who}})
			if got := format.ErrnoOf(g.checkCaller(ctx, method)); got != want[i] {
				t.Errorf("%s by uid %d: got errno %d, want %d", method, who.UID, got, want[i])
			}
		}
	}
	if err := g.checkCaller(t.Context(), rpc.Control_Status_FullMethodName); err == nil {
		t.Error("a caller of whom nothing is known was let in")
	}
}

func TestARestartWaitsForTheCallsUnderWay(t *testing.T) {
	var c calls
	c.enter("/a.Service/Slow")
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if obstacle := c.closeWhenIdle(over, time.Minute); obstacle != "Slow" {
		t.Fatalf("got the obstacle %q, want Slow", obstacle)
	}
	if !c.enter("/a.Service/Quick") {
		t.Fatal("a restart that has given up keeps calls out")
	}
	go c.leave("/a.Service/Slow")
	go c.leave("/a.Service/Quick")
	if obstacle := c.closeWhenIdle(t.Context(), time.Minute); obstacle != "" {
		t.Fatalf("got the obstacle %q, want none", obstacle)
	}
	if c.enter("/a.Service/Late") {
		t.Error("a call was let in during the handing over")
	}
}
