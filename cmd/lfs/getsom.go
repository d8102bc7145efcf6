package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type getsomOptions struct {
	queryOptions
	size, blocks, flags bool
}

func newGetsomCommand(env *cli.Env) *cobra.Command {
	var o getsomOptions
	cmd := &cobra.Command{
		Use:   "getsom PATH...",
		Short: "Show a file's size, and how far it can be trusted",
		Long: `Show the size that this volume has of a file, and how far it can be trusted:

  1  strict  nobody is known to be writing the file
  2  stale   it is open for writing, here or on the volume that has the permit,
             or what was written there has yet to arrive
  4  lazy    the volume that has the permit cannot be reached

The line and the numbers are those of Lustre's command. A terminal also gets the
word. The volume must be mounted, not watched.`,
		Example: `  lfs getsom /srv/copy/log.txt
  lfs getsom -s /srv/copy/log.txt`,
		Args: cli.Args("PATH..."),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	cmd.Flags().BoolVarP(&o.size, "size", "s", false, "print only the size")
	cmd.Flags().BoolVarP(&o.blocks, "blocks", "b", false, "print only the count of 512-byte blocks")
	cmd.Flags().BoolVarP(&o.flags, "flags", "f", false, "print only the flags")
	o.addFlags(cmd)
	return cmd
}

type sizeJSON struct {
	pathJSON
	Size   int64  `json:"size"`
	Blocks int64  `json:"blocks"`
	Flags  uint32 `json:"flags"`
	State  string `json:"state"`
}

func (o *getsomOptions) run(ctx context.Context, env *cli.Env, paths []string) error {
	if countTrue(o.size, o.blocks, o.flags) > 1 {
		return cli.Usagef("give only one of -s, -b and -f")
	}
	pool, err := llapi.NewPool(env.Target)
	if err != nil {
		return err
	}
	defer pool.Close()
	out := newAnswers[sizeJSON](env, o.queryOptions)
	for _, name := range paths {
		size, err := sizeOf(ctx, pool, name)
		if err != nil {
			out.failures.Report(err)
			continue
		}
		object := sizeJSON{
			pathJSON: newPathJSON(name), Size: size.Bytes, Blocks: size.Blocks,
			Flags: uint32(size.State), State: size.State.String(),
		}
		if err := out.add(object, o.line(name, size, env.Stdout.Terminal)+"\n"); err != nil {
			return err
		}
	}
	return out.finish()
}

func countTrue(conditions ...bool) (n int) {
	for _, condition := range conditions {
		if condition {
			n++
		}
	}
	return n
}

func sizeOf(ctx context.Context, pool *llapi.Pool, name string) (llapi.Size, error) {
	client, err := pool.ForPath(name)
	if err != nil {
		return llapi.Size{}, err
	}
	return client.SizeOf(ctx, name)
}

func (o *getsomOptions) line(name string, s llapi.Size, withWord bool) string {
	switch {
	case o.size:
		return fmt.Sprint(s.Bytes)
	case o.blocks:
		return fmt.Sprint(s.Blocks)
	case o.flags:
		return fmt.Sprint(uint32(s.State))
	}
	line := fmt.Sprintf("file: %s size: %d blocks: %d flags: %d",
		format.QuoteLine(name), s.Bytes, s.Blocks, uint32(s.State))
	if withWord {
		line += " (" + s.State.String() + ")"
	}
	return line
}
