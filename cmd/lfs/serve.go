package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/control"
	"github.com/llfeed/llfeed/internal/daemon"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

// serveOptions are what mount and watch share.
type serveOptions struct {
	config     volume.Config
	adminGroup string
	metrics    string
	tokenFile  string
	foreground bool
	broker     broker.Options
}

func (o *serveOptions) addFlags(cmd *cobra.Command) {
	cli.MarkAsServer(cmd)
	flags := cmd.Flags()
	flags.StringVar(&o.config.Name, "name", "", "the volume's `NAME` (default: DIR's last part)")
	flags.StringVar(&o.config.State, "state", "", "keep the log in this `DIR`, not in DIR/.lustre")
	flags.Var(cli.Size(&o.config.MaxLog), "max-log",
		"abort the most backlogged feed beyond this `SIZE`\n(default: a tenth of the disk, at most 16G)")
	flags.StringVar(&o.adminGroup, "admin-group", "", "let this `GROUP` manage filesets and feeds")
	flags.StringVar(&o.metrics, "metrics", "", "serve Prometheus metrics at `HOST:PORT`")
	flags.StringVar(&o.config.Listen, "listen", "", "let replicas connect at `HOST:PORT`")
	flags.StringVar(&o.tokenFile, "join", "", "become a replica, with the token in `TOKENFILE`")
	flags.StringVar(&o.config.Master, "master", "", "reach this replica's master at `HOST:PORT` now")
	flags.StringVar(&o.broker.URL, "cluster", "", "share definitions through the NATS broker at `URL`")
	cli.BrokerFlags(flags, &o.broker)
	flags.BoolVar(&o.foreground, "foreground", false, "stay in the foreground, and log to stderr")
}

func (o *serveOptions) run(env *cli.Env, dir string) error {
	if err := o.completeConfig(env, dir); err != nil {
		return err
	}
	if o.foreground || daemon.IsChild() || daemon.IsNotifyingService() {
		return o.startHere(env)
	}
	status, err := daemon.Spawn(env.Stderr)
	if err == nil && status != 0 {
		return cli.Exit(status)
	}
	return err
}

// completeConfig adds what the flags cannot set by themselves. It opens nothing, as this process
// may only be the server's parent.
func (o *serveOptions) completeConfig(env *cli.Env, dir string) error {
	o.config.Dir = dir
	o.config.RuntimeDir = env.Target.RuntimeDir
	o.config.Version = cli.Version()
	if o.adminGroup != "" {
		gid, err := cli.ParseGroup(o.adminGroup)
		if err != nil {
			return err
		}
		o.config.AdminGroup = &gid
	}
	if o.broker.URL != "" {
		if err := o.broker.Complete(); err != nil {
			return fmt.Errorf("--cluster: %w", err)
		}
		o.config.Cluster = &o.broker
	} else if len(o.broker.Files()) > 0 {
		return cli.Usagef("missing --cluster, for the broker's credentials")
	}
	return nil
}

// startHere makes this process the server, and returns once that has stopped.
func (o *serveOptions) startHere(env *cli.Env) error {
	signals := catchStopSignals()
	program := daemon.ThisProgram()
	o.config.Successor = program
	if o.tokenFile != "" {
		token, err := replica.ReadToken(o.tokenFile)
		if err != nil {
			return err
		}
		o.config.Join = token
	}
	if o.metrics != "" {
		listener, err := volume.Listen(o.metrics)
		if err != nil {
			return fmt.Errorf("--metrics: %w", err)
		}
		defer listener.Close()
		o.config.Metrics = listener
	}
	rpc.PoolBatchBuffers()
	log := daemon.StartLog()
	daemon.LeaveCaller(o.config.Dir, o.config.Backing, o.config.State)
	daemon.Tune()
	v, err := control.Start(o.config)
	if err != nil {
		return err
	}
	for _, note := range v.Notes {
		env.Notef("%s", note)
	}
	return serve(v, log, program, signals)
}

func catchStopSignals() chan os.Signal {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	return signals
}

// releaseStopSignals precedes an exec. It reports whether a signal has come too late for
// this program, and must be passed on to the next.
func releaseStopSignals(signals chan os.Signal) bool {
	signal.Stop(signals)
	return len(signals) > 0
}

// serve sees a volume that is ready through to its stop, or to the exec of a restart.
func serve(v *volume.Volume, log *daemon.Log, program *daemon.Program, signals chan os.Signal) error {
	daemon.Ready(v, log)
	signalled := false
	select {
	case <-signals:
		signalled = true
		_ = v.Stop(true) // Wait returns its error.
	case <-v.Done():
	}
	err := v.Wait()
	if v.Suspended() == nil {
		return err
	}
	return program.Replace(v.Suspended(), releaseStopSignals(signals) || signalled)
}
