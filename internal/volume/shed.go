package volume

// Users wait while the files that a mount knows are handed over, for about a microsecond
// each. A busy server knows millions, nearly all of them unused. So the kernel is first made
// to forget those, while users go on. The program on trial does that, as the server itself
// must not use its mount.

import (
	"context"
	"runtime/debug"
	"time"

	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

const (
	// fewFiles are handed over too quickly to be worth a cold cache.
	fewFiles = 50_000
	// forgetLull is how long no file is forgotten before the rest count as being in use.
	forgetLull = 100 * time.Millisecond
)

// StandTrial is the work of a program that a server has asked whether it could take over.
func StandTrial(state *handover.State) error {
	if err := checkHandover(state); err != nil {
		return err
	}
	cfg := configOf(state.GetSettings())
	if err := cfg.checkReachable(filesOfProgram()...); err != nil {
		return err
	}
	if state.GetKnownFiles() > fewFiles {
		_ = mounts.DropCaches(string(state.GetSettings().GetDir())) // The pause is only longer without.
	}
	return nil
}

func (v *Volume) knownFiles() uint64 {
	if m, isMount := v.capture.(*mountCapture); isMount {
		return uint64(m.KnownFiles())
	}
	return 0
}

// awaitShedding follows a trial that was told of so many files. The kernel tells of those
// that it has forgotten in its own time.
func (v *Volume) awaitShedding(ctx context.Context, known uint64) {
	if known <= fewFiles {
		return
	}
	for ctx.Err() == nil {
		time.Sleep(forgetLull)
		before := known
		known = v.knownFiles()
		if known >= before || known <= fewFiles/10 {
			break
		}
	}
	debug.FreeOSMemory() // The exec would otherwise do that, while users wait.
}
