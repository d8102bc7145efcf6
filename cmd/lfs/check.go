package main

import (
	"context"
	"fmt"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/volume/inspect"
)

type checkOptions struct {
	inspectOptions
	repair bool
}

func newCheckCommand(env *cli.Env) *cobra.Command {
	var o checkOptions
	cmd := &cobra.Command{
		Use:   "check [DIR]",
		Short: "Verify a volume's state, and repair it",
		Long: `Verify the log and the definitions of a volume, running or stopped. Each damaged
place gets a line with its file, offset and cause, and the exit status is then
EBADMSG (74). What a crash leaves is no damage: the next start settles it.

--repair needs the volume stopped. It copies the damaged files to damaged/ in
the state directory, keeps all that is sound, and says what was lost. At the
next start each feed gets a gap and a rescan, and its numbers may jump.`,
		Example: `  lfs check /srv/data
  lfs umount /srv/data && lfs check /srv/data --repair`,
		SuggestFor: []string{"fsck", "verify", "repair"},
		Args:       cli.Args("[DIR]"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	o.addFlags(cmd)
	cmd.Flags().BoolVar(&o.repair, "repair", false, "salvage what is sound, and give up the rest")
	return cmd
}

func (o *checkOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	v, err := o.open(env, args)
	if err != nil {
		return err
	}
	defer v.Close()
	result, err := o.examine(ctx, env, v)
	if err != nil {
		return err
	}
	if o.json {
		err = cli.PrintJSON(env.Stdout, newCheckJSON(result))
	} else {
		err = printCheck(env, result)
	}
	if err != nil || o.repair || len(result.Damage) == 0 {
		return err
	}
	first := result.Damage[0]
	first.File = format.Quote(filepath.Join(result.StateDir, first.File))
	return format.Errorf(syscall.EBADMSG, "%v; with the volume stopped, run 'lfs check --repair'", first)
}

func (o *checkOptions) examine(ctx context.Context, env *cli.Env, v inspector) (result inspect.Repair, err error) {
	defer cli.Progress(env.Stderr, "Checking")()
	if !o.repair {
		result.CheckReport, err = v.Check(ctx)
		return result, err
	}
	stopped, ok := v.(*inspect.Stopped)
	if !ok {
		return result, format.Errorf(syscall.EBUSY, "the volume is running, and --repair needs it stopped; run 'lfs umount' first")
	}
	return stopped.Repair()
}

func printCheck(env *cli.Env, r inspect.Repair) error {
	if len(r.Damage) == 0 {
		_, err := fmt.Fprintf(env.Stdout, "%s: no damage in %d records\n", format.Quote(r.StateDir), r.Records)
		return err
	}
	table := &cli.Table{Columns: []cli.Column{{Title: "FILE"}, {Title: "OFFSET", Right: true}, {Title: "DAMAGE"}}}
	for _, d := range r.Damage {
		table.Add(cli.Text(d.File), cli.Cell{Plain: fmt.Sprint(d.Offset)}, cli.Text(d.Cause).Styled(cli.Bad))
	}
	if err := table.Print(env.Stdout); err != nil || r.Copies == "" {
		return err
	}
	for _, lost := range r.Lost {
		fmt.Fprintln(env.Stdout, "lost:", format.QuoteLine(lost))
	}
	env.Notef("repaired; the damaged files are kept in %s, and each feed will get a gap and a rescan", format.Quote(r.Copies))
	return nil
}

type damageJSON struct {
	File   string `json:"file"`
	Offset int64  `json:"offset"`
	Cause  string `json:"cause"`
}

type checkJSON struct {
	StateDir string       `json:"state_dir"`
	Records  uint64       `json:"records"`
	Damage   []damageJSON `json:"damage"`
	Repaired bool         `json:"repaired"`
	Lost     []string     `json:"lost"`
	Copies   string       `json:"copies,omitempty"`
}

func newCheckJSON(r inspect.Repair) checkJSON {
	return checkJSON{
		StateDir: r.StateDir, Records: r.Records, Repaired: r.Copies != "", Lost: orEmpty(r.Lost), Copies: r.Copies,
		Damage: convertAll(r.Damage, func(d format.Damage) damageJSON { return damageJSON(d) }),
	}
}
