package main

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/internal/volume"
	"github.com/llfeed/llfeed/internal/volume/statedir"
	"github.com/llfeed/llfeed/llapi"
)

// statusWait keeps a server that cannot give its status from holding up its own stop.
const statusWait = 5 * time.Second

type umountOptions struct {
	force    bool
	ifExists bool
}

func newUmountCommand(env *cli.Env) *cobra.Command {
	var o umountOptions
	cmd := &cobra.Command{
		Use:     "umount DIR",
		Aliases: []string{"unmount"},
		Short:   "Stop a volume's server and release its directory",
		Long: `Stop the server of a mounted or watched directory, and return once its log is
closed. Filesets, feeds and unread entries are kept for the next start. What
changes in the meantime reaches each feed as a gap and a rescan.

DIR is the volume's directory or its name.`,
		Example:    "  lfs umount /srv/data",
		SuggestFor: []string{"stop", "unwatch"},
		Args:       cli.Args("DIR"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	cmd.Flags().BoolVarP(&o.force, "force", "f", false, "stop even if the mount is in use")
	cmd.Flags().BoolVar(&o.ifExists, "if-exists", false, "succeed if there is no such volume")
	return cmd
}

func (o *umountOptions) run(ctx context.Context, env *cli.Env, dir string) error {
	v, err := llapi.ResolveTop(env.Target, dir)
	if liveness.IsSilence(err) {
		return err
	}
	if err != nil {
		if volume.IsDead(dir) { // It was announced elsewhere, or not at all.
			return volume.Release(env.Target.RuntimeDir, dir, o.force)
		}
		if o.ifExists && errors.Is(err, syscall.ENOTCONN) {
			return nil
		}
		return err
	}
	if err := checkSameVolume(env, v); err != nil {
		return err
	}
	client, err := llapi.Dial(v)
	if errors.Is(err, syscall.ENOTCONN) {
		return volume.Release(v.RuntimeDir, v.Dir, o.force)
	}
	if err != nil {
		return err
	}
	defer client.Close()
	return o.stop(ctx, env, client, v.Name)
}

// stop ends a running server. One that is too old to say its version has not noted its --state
// and --backing for the next start, so that is done here.
func (o *umountOptions) stop(ctx context.Context, env *cli.Env, client *llapi.Client, name string) error {
	endProgress := cli.Progress(env.Stderr, "Stopping "+name)
	asking, cancel := context.WithTimeout(ctx, statusWait)
	defer cancel()
	status, statusErr := client.Status(asking)
	err := client.Stop(ctx, o.force)
	endProgress()
	if err != nil || statusErr != nil || status.Version != "" {
		return err
	}
	layout := statedir.Layout{Dir: status.Dir, Backing: status.Backing, State: status.StateDir}
	if err := statedir.RememberStopped(layout); err != nil {
		env.Notef("cannot note where the volume is, so give the next start the same --state and --backing: %v", err)
	}
	return nil
}
