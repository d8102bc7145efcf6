package main

import (
	"context"
	"path"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type fid2fileOptions struct {
	queryOptions
	print0 bool
}

func newFID2FileCommand(env *cli.Env) *cobra.Command {
	var o fid2fileOptions
	cmd := &cobra.Command{
		Use:   "fid2file [VOLUME] FID...",
		Short: "Print the last components of the paths of FIDs",
		Long: `Print one name, without its directory, for the file with each FID. After an
error the command goes on, and exits with the first.`,
		Example: "  lfs fid2file '[0x2a:0x91f3:0x0]'",
		Args:    cli.Args("FID..."),
		RunE:    func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	cmd.Flags().BoolVarP(&o.print0, "print0", "0", false, "end each name with NUL, and quote nothing")
	o.addFlags(cmd)
	return cmd
}

func (o *fid2fileOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	client, _, fids, err := connectForFIDs(env, args)
	if err != nil {
		return err
	}
	defer client.Close()

	out := newAnswers[linkJSON](env, o.queryOptions)
	for _, text := range fids {
		fid, link, err := findLink(ctx, client, text)
		if err != nil {
			out.failures.Report(err)
			continue
		}
		if err := out.add(newLinkJSON(fid, link), pathLine(path.Base(link.Path), o.print0)); err != nil {
			return err
		}
	}
	return out.finish()
}

func findLink(ctx context.Context, client *llapi.Client, text string) (format.FID, llapi.Link, error) {
	fid, err := format.ParseFID(text)
	if err != nil {
		return fid, llapi.Link{}, err
	}
	link, err := client.FIDToLink(ctx, fid)
	return fid, link, err
}
