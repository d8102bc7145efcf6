package command

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"time"
)

// stopGrace is how long a command has between SIGTERM and SIGKILL.
const stopGrace = 10 * time.Second

// arguments replaces only whole arguments. Inside one, as in sh -c 'gzip {}', a
// file's name would become code.
func (o *Options) arguments(path string) []string {
	args := slices.Clone(o.Args)
	for i := 1; i < len(args); i++ {
		if args[i] == "{}" {
			args[i] = path
		}
	}
	return args
}

// execute runs the program in a process group of its own, so that stopping it
// reaches its children. Its errors carry no errno: they are the command's, not ours.
func (w *worker) execute(ctx context.Context, args, env []string, started func(pid int)) error {
	if w.opts.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, w.opts.Timeout)
		defer cancel()
	}
	cmd := exec.CommandContext(ctx, w.program)
	cmd.Args = args
	cmd.Env = env
	cmd.Stdout = w.opts.Stdout
	cmd.Stderr = w.opts.Stderr
	// Left alive by a killed runner, it would meet its own repetition. Its children get no signal.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = stopGrace

	runtime.LockOSThread() // Pdeathsig fires when the forking thread ends.
	defer runtime.UnlockOSThread()
	if err := cmd.Start(); err != nil {
		return errors.New("the command did not start: " + err.Error())
	}
	started(cmd.Process.Pid)
	err := cmd.Wait()
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // The group is usually empty by now.
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return fmt.Errorf("the command took more than %v", w.opts.Timeout)
	}
	return errors.New("the command ended with " + err.Error())
}
