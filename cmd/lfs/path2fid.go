package main

import (
	"context"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type path2fidOptions struct {
	queryOptions
	parents bool
}

func newPath2FIDCommand(env *cli.Env) *cobra.Command {
	var o path2fidOptions
	cmd := &cobra.Command{
		Use:   "path2fid PATH...",
		Short: "Print the FIDs of files",
		Long: `Print the FID of a file, or "PATH: FID" for each of several. A FID survives
renames and restarts, and is never reused. A final symlink is not followed.
After an error the command goes on, and exits with the first.`,
		Example: `  lfs path2fid /srv/data/report.txt
  lfs path2fid --parents /srv/data/report.txt`,
		Args: cli.Args("PATH..."),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	cmd.Flags().BoolVarP(&o.parents, "parents", "p", false, "print PARENT_FID/NAME for each hard link")
	o.addFlags(cmd)
	return cmd
}

type fileJSON struct {
	pathJSON
	FID   format.FID `json:"fid"`
	Links []linkJSON `json:"links,omitempty"`
}

func (o *path2fidOptions) run(ctx context.Context, env *cli.Env, paths []string) error {
	pool, err := llapi.NewPool(env.Target)
	if err != nil {
		return err
	}
	defer pool.Close()
	out := newAnswers[fileJSON](env, o.queryOptions)
	for _, name := range paths {
		fid, links, err := o.lookUp(ctx, pool, name)
		if err != nil {
			out.failures.Report(err)
			continue
		}
		object := fileJSON{pathJSON: newPathJSON(name), FID: fid}
		for _, link := range links {
			object.Links = append(object.Links, newLinkJSON(fid, link))
		}
		if err := out.add(object, o.line(name, len(paths) > 1, fid, links)+"\n"); err != nil {
			return err
		}
	}
	return out.finish()
}

func (o *path2fidOptions) lookUp(ctx context.Context, pool *llapi.Pool, name string) (format.FID, []llapi.Link, error) {
	client, err := pool.ForPath(name)
	if err != nil {
		return format.FID{}, nil, err
	}
	if o.parents {
		return client.PathToLinks(ctx, name)
	}
	fid, err := client.PathToFID(ctx, name)
	return fid, nil, err
}

func (o *path2fidOptions) line(name string, several bool, fid format.FID, links []llapi.Link) string {
	answer := fid.String()
	if o.parents {
		answer = strings.Join(convertAll(links, func(l llapi.Link) string {
			return l.Parent.String() + "/" + format.QuoteLine(path.Base(l.Path))
		}), "\t")
	}
	if several {
		return format.QuoteLine(name) + ": " + answer
	}
	return answer
}
