package liveness

import (
	"context"

	"github.com/llfeed/llfeed/internal/rpc"
)

// Visitor makes system calls that may reach the mount of a volume.
type Visitor struct {
	ctx        context.Context
	cancel     context.CancelCauseFunc
	runtimeDir string
	entered    map[rpc.Home]bool
}

// Visit runs work, which must call Enter before it looks into a directory. If a server
// that it has entered falls silent, or ctx ends, Visit returns that cause.
//
// Nothing can call a system call off. So work runs in a goroutine of its own, which is
// then left behind until the server continues or dies, and must share nothing but its result.
func Visit[Result any](ctx context.Context, runtimeDir string, work func(*Visitor) Result) (result Result, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	visitor := &Visitor{ctx: ctx, cancel: cancel, runtimeDir: runtimeDir, entered: map[rpc.Home]bool{}}
	done := make(chan Result, 1)
	go func() { done <- work(visitor) }()
	select {
	case result = <-done:
	case <-ctx.Done():
	}
	return result, context.Cause(ctx)
}

// Enter waits until the server that answers for dir, if any, shows a sign of life, and
// watches it for the rest of the visit. dir is absolute and free of symlinks. After an
// error work must return.
//
// Asking first matters. A lookup that queues behind another process's sleeps in the kernel
// where even SIGKILL does not reach it, and the process could not exit.
func (v *Visitor) Enter(dir string) error {
	known := currentMounts(v.runtimeDir)
	home, served := known.homeOf(dir)
	if !served || v.entered[home] {
		return context.Cause(v.ctx)
	}
	if _, fresh := known.answered.Load(home); !fresh {
		answered, err := awaitAnswer(v.ctx, home, 0)
		if err != nil {
			v.cancel(err)
			return err
		}
		if !answered {
			return nil // A dead mount makes nobody wait.
		}
		known.answered.Store(home, true)
	}
	v.entered[home] = true
	context.AfterFunc(v.ctx, Watch(home, v.cancel))
	return nil
}

// Entered returns the homes of the live servers that the visit has entered.
func (v *Visitor) Entered() (homes []rpc.Home) {
	for home := range v.entered {
		homes = append(homes, home)
	}
	return homes
}
