package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/llapi"
)

func newReplicaCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "replica",
		Short: "Follow a fileset on other hosts",
		Long: `A replica is a mounted volume that shows its master's fileset as it was at the
end of an epoch. The master listens, 'add' prints a token, and the replica joins
with that. The other commands work on either side; NAME can be left out on a
replica, and on a master that has only one.`,
		Example: `  lfs mount /srv/data --listen :7988
  lfs replica add backup --fileset GLOBAL >backup.token
  lfs mount /srv/copy --join backup.token      # on the other host
  lfs replica wait`,
	},
		newReplicaAddCommand(env),
		newReplicaListCommand(env),
		newReplicaGetinfoCommand(env),
		newReplicaWaitCommand(env),
		newReplicaVerifyCommand(env),
		newReplicaRemoveCommand(env),
		newReplicaPromoteCommand(env),
	)
}

// withReplica calls use with the chosen volume and the replica that the arguments name, if any.
func withReplica(ctx context.Context, env *cli.Env, args []string, use func(*llapi.Client, string) error) error {
	var name string
	if len(args) > 0 {
		name = args[0]
		if name == "" { // An unset shell variable must not stand for whichever there is.
			return cli.Usagef("the name is empty")
		}
	}
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	return cli.SuggestReplica(ctx, client, name, use(client, name))
}

// showReplicaProgress shows on a terminal how a replica is getting on.
func showReplicaProgress(ctx context.Context, env *cli.Env, client *llapi.Client, name, otherwise string) (done func()) {
	return cli.ProgressOf(env.Stderr, func() string {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		info, _ := client.ReplicaInfo(ctx, name) // The call that is being waited for reports a failure.
		switch {
		case info.Problem != "":
			return info.Problem
		case info.State == llapi.ReplicaInvited:
			return "waiting for it to join"
		case info.Files > 0:
			return describeProgress(info)
		}
		return otherwise
	})
}

func describeProgress(r llapi.ReplicaInfo) string {
	text := fmt.Sprintf("%s of %s files, %s",
		cli.FormatCount(r.FilesDone), cli.FormatCount(r.Files), cli.FormatSize(r.BytesDone))
	if r.Bytes > 0 {
		text += " of " + cli.FormatSize(max(r.Bytes, r.BytesDone))
	}
	return text
}

func replicaState(r llapi.ReplicaInfo) cli.Cell {
	if r.Problem != "" {
		return cli.Text(string(r.State)).Styled(cli.Bad)
	}
	return cli.Text(string(r.State))
}

type positionJSON struct {
	boundaryJSON
	Address string `json:"cookie"`
}

func newPositionJSON(p llapi.Position) *positionJSON {
	if p == (llapi.Position{}) {
		return nil
	}
	return &positionJSON{boundaryJSON: newBoundaryJSON(p.Boundary), Address: addressText(p)}
}

// addressText writes a position's address in the log as 'lfs llog print' does.
func addressText(p llapi.Position) string { return llog.Address(p.Cookie).String() }

type replicaJSON struct {
	Name           string             `json:"name"`
	Self           bool               `json:"self"`
	Fileset        string             `json:"fileset"`
	Interval       float64            `json:"interval"` // seconds
	MaxLag         float64            `json:"max_lag"`
	Writable       bool               `json:"writable"`
	Address        string             `json:"address"`
	State          llapi.ReplicaState `json:"state"`
	Problem        string             `json:"problem"`
	Contact        string             `json:"contact"`
	Generation     uint64             `json:"generation"`
	NextToSend     *positionJSON      `json:"next_to_send"`
	Confirmed      *positionJSON      `json:"confirmed"`
	NextToExpect   *positionJSON      `json:"next_to_expect"`
	BehindSince    string             `json:"behind_since"`
	FilesDone      uint64             `json:"files_done"`
	Files          uint64             `json:"files"`
	BytesDone      uint64             `json:"bytes_done"`
	Bytes          uint64             `json:"bytes"`
	Batches        uint64             `json:"batches"`
	Sent           uint64             `json:"sent_bytes"`
	Received       uint64             `json:"received_bytes"`
	Permit         *permitJSON        `json:"permit"`
	SetAside       string             `json:"set_aside,omitempty"`
	SetAsideBase64 []byte             `json:"set_aside_base64,omitempty"`
}

func newReplicaJSON(r llapi.ReplicaInfo) replicaJSON {
	x := replicaJSON{
		Name: r.Name, Self: r.Self, Fileset: r.Fileset,
		Interval: r.Interval.Seconds(), MaxLag: r.MaxLag.Seconds(), Writable: r.Writable,
		Address: r.Address, State: r.State, Problem: r.Problem, Contact: timeJSON(r.Contact), Generation: r.Generation,
		NextToSend: newPositionJSON(r.NextToSend), Confirmed: newPositionJSON(r.Confirmed),
		NextToExpect: newPositionJSON(r.NextToExpect), BehindSince: timeJSON(r.BehindSince),
		FilesDone: r.FilesDone, Files: r.Files, BytesDone: r.BytesDone, Bytes: r.Bytes,
		Batches: r.Batches, Sent: r.Sent, Received: r.Received,
		SetAside: r.SetAside, SetAsideBase64: cli.ExactBytes(r.SetAside),
	}
	if r.Permit != nil {
		x.Permit = new(newPermitJSON(r))
	}
	return x
}
