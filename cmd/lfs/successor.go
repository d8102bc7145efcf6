package main

import (
	"fmt"
	"os"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/control"
	"github.com/llfeed/llfeed/internal/daemon"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

// takeOver is the whole program after the exec of a restart. The arguments are still those
// of the first start, but their paths have been resolved since, and come with the state.
func takeOver() error {
	signals := catchStopSignals()
	cli.SurviveClosedPipes()
	inheritance, err := daemon.Inherit(func() bool { return releaseStopSignals(signals) })
	if err != nil {
		return err
	}
	rpc.PoolBatchBuffers()
	log := daemon.StartLog()
	daemon.Tune()
	program := inheritance.Program()
	v, err := control.TakeOver(volume.Takeover{
		State: inheritance.State, Predecessor: inheritance, Successor: program, Version: cli.Version(),
	})
	if err != nil {
		return inheritance.GiveBack(err)
	}
	if inheritance.State.GetProcess().GetStop() {
		_ = syscall.Kill(os.Getpid(), syscall.SIGTERM) // A process may always signal itself.
	}
	return serve(v, log, program, signals)
}

// exitWith ends a process that has no command line to answer to.
func exitWith(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, format.QuoteLine(err.Error()))
	}
	os.Exit(int(format.ErrnoOf(err)))
}
