package main

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/internal/volume/inspect"
	"github.com/llfeed/llfeed/llapi"
)

// inspector reads a volume's state: through its server, or else from the disk.
type inspector interface {
	Check(ctx context.Context) (format.CheckReport, error)
	Logs(ctx context.Context) ([]format.LogInfo, error)
	LogRecords(ctx context.Context, log uint64, visit func(format.LogRecord) error) error
	Close() error
}

// inspectOptions are those of the commands that also work on a stopped volume.
type inspectOptions struct {
	queryOptions
	state string
}

func (o *inspectOptions) addFlags(cmd *cobra.Command) {
	o.queryOptions.addFlags(cmd)
	cmd.Flags().StringVar(&o.state, "state", "", "the `DIR` with a stopped volume's state, if not .lustre")
}

// open chooses the volume as every command does. args has its directory, or nothing.
func (o *inspectOptions) open(env *cli.Env, args []string) (inspector, error) {
	target := env.Target
	if len(args) > 0 {
		if args[0] == "" {
			return nil, format.Errorf(syscall.ENOENT, "the path is empty")
		}
		target.Volume = cmp.Or(target.Volume, args[0])
	}
	if target.Volume == "" && o.state != "" {
		return inspect.OpenStopped("", o.state)
	}
	v, err := llapi.Resolve(target)
	if liveness.IsSilence(err) {
		return nil, err
	}
	if err == nil && v.Running {
		if stopped, err := o.openNested(target, v); err == nil {
			return stopped, nil
		}
		return llapi.Dial(v)
	}
	named := cmp.Or(v.Dir, target.Volume, target.EnvVolume)
	stopped, openErr := inspect.OpenStopped(cmp.Or(named, "."), o.state)
	if named == "" && (errors.Is(openErr, syscall.ENOENT) || errors.Is(openErr, syscall.EPERM)) {
		return nil, err // The working directory was only a guess.
	}
	return stopped, openErr
}

// openNested opens a stopped volume that would be taken for a running one: it lies
// inside that, or is the working directory while that is the only one running.
func (o *inspectOptions) openNested(target llapi.Target, running llapi.Volume) (*inspect.Stopped, error) {
	dir := cmp.Or(target.Volume, target.EnvVolume, target.WorkDir)
	if top, _ := llapi.ResolveTop(target, dir); top == running || o.state != "" {
		return nil, syscall.EBUSY
	}
	return inspect.OpenStopped(dir, "")
}
