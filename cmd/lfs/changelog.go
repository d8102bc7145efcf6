package main

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

// mdtSuffix is what Lustre adds to a file system's name for its first metadata target.
const mdtSuffix = "-MDT0000"

// connectMDT dials the volume that an MDTNAME stands for.
func connectMDT(env *cli.Env, mdt string) (*llapi.Client, error) {
	if mdt == "" {
		return nil, cli.Usagef("MDTNAME is empty")
	}
	volumes, err := llapi.Volumes(env.Target.RuntimeDir)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(volumes, func(v llapi.Volume) bool { return v.Name == mdt }) {
		mdt = cmp.Or(strings.TrimSuffix(mdt, mdtSuffix), mdt)
	}
	env.Target.Volume = cmp.Or(env.Target.Volume, mdt)
	return env.Connect("")
}

// changelogUser returns the feed's name for an ID, which may be just its number.
func changelogUser(id string) string {
	if _, err := strconv.ParseUint(id, 10, 32); err == nil {
		return "cl" + id
	}
	return id
}

type changelogOptions struct {
	queryOptions
	follow bool
}

func newChangelogCommand(env *cli.Env) *cobra.Command {
	var o changelogOptions
	cmd := &cobra.Command{
		Use:   "changelog MDTNAME [STARTREC [ENDREC]]",
		Short: "Print the changelog as Lustre does",
		Long: `Print the records that some changelog user has yet to clear, in Lustre's form.
MDTNAME is the volume's name, with or without -MDT0000. The bounds are
inclusive; 0, or anything that is no number, means none.

Reading consumes nothing: see 'lfs changelog_clear'. Nothing is recorded until
there is a user: see 'lfs changelog_register'.`,
		Example: `  lfs changelog data-MDT0000
  lfs changelog --follow data 1200`,
		Args: cli.Args("MDTNAME", "[STARTREC]", "[ENDREC]"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0], args[1:]) },
	}
	cmd.Flags().BoolVarP(&o.follow, "follow", "f", false, "wait for more records")
	o.addFlags(cmd)
	return cmd
}

func (o *changelogOptions) run(ctx context.Context, env *cli.Env, mdt string, boundArgs []string) error {
	var bounds [2]format.Seq
	for i, arg := range boundArgs {
		n, _ := strconv.ParseUint(strings.TrimSpace(arg), 10, 64) // Scripts pass cl1 or - for none.
		bounds[i] = format.Seq(n)
	}
	client, err := connectMDT(env, mdt)
	if err != nil {
		return err
	}
	defer client.Close()
	var lines []byte
	options := llapi.ChangelogOptions{Start: bounds[0], End: bounds[1], Follow: o.follow}
	for records, err := range client.Changelog(ctx, options) {
		var damage error
		lines, damage = o.appendLines(lines[:0], client.Volume().Name, records)
		_, writeErr := env.Stdout.Write(lines)
		if err := cmp.Or(writeErr, damage, err); err != nil {
			return err
		}
	}
	return nil
}

func (o *changelogOptions) appendLines(lines []byte, volume string, records []format.Raw) ([]byte, error) {
	var e format.Entry
	for _, record := range records {
		if err := record.Decode(&e); err != nil {
			return lines, err
		}
		if o.json {
			lines = append(e.AppendJSON(lines, volume, ""), '\n')
		} else {
			lines = append(e.AppendRecord(lines), '\n')
		}
	}
	return lines, nil
}
