package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

const pathListHelp = `--from reads a path from each line. A byte-order mark, UTF-16, CRLF and blank
lines are understood, and padding or quotes around a path are dropped unless a
file has that very name. With -0, NULs separate the paths and every other byte
counts. If any path is bad, nothing changes.`

// pathOptions gather the paths of a change to a fileset.
type pathOptions struct {
	from string
	null bool
}

func (o *pathOptions) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.from, "from", "", "read more paths from `FILE`, or from stdin for -")
	cmd.Flags().BoolVarP(&o.null, "null", "0", false, "the paths in FILE end in NUL, as from find -print0")
}

// requireSome checks the arguments of a command that is pointless without paths.
func (o *pathOptions) requireSome(cmd *cobra.Command, args []string) error {
	if o.from != "" {
		return cli.Args("NAME", "[PATH...]")(cmd, args)
	}
	return cli.Args("NAME", "PATH...")(cmd, args)
}

type filesetChange func(c *llapi.Client, ctx context.Context, name string, paths ...string) error

// apply makes one change with the paths in args and in the list.
func (o *pathOptions) apply(ctx context.Context, env *cli.Env, change filesetChange, name string, args []string) error {
	var listed []cli.ListedPath
	var err error
	if o.from != "" {
		if listed, err = env.ReadPathList(o.from, o.null); err != nil {
			return err
		}
		if len(listed) == 0 { // Perhaps the program that was to write it failed.
			env.Notef("%s lists no paths", cli.ListName(o.from))
		}
	} else if o.null {
		return cli.Usagef("-0 needs --from FILE")
	}
	paths := append(orEmpty(args), convertAll(listed, func(p cli.ListedPath) string { return p.Path })...)

	first := ""
	if len(paths) > 0 {
		first = paths[0]
	}
	client, err := env.Connect(first)
	if err != nil {
		if errors.Is(err, syscall.EXDEV) && len(args) == 0 && len(listed) > 0 {
			return o.inList(listed[0], err)
		}
		return err
	}
	defer client.Close()

	done := cli.Progress(env.Stderr, "Paths to look up: "+cli.FormatCount(uint64(len(paths))))
	err = change(client, ctx, name, paths...)
	done()
	if item, ok := errors.AsType[*llapi.ItemError](err); ok && item.Index >= len(args) && item.Index < len(paths) {
		return o.inList(listed[item.Index-len(args)], err)
	}
	return cli.SuggestFileset(ctx, client, name, err)
}

// inList adds to the error of a bad path where in the list that is.
func (o *pathOptions) inList(bad cli.ListedPath, err error) error {
	if o.null {
		return fmt.Errorf("%s: path %d: %w", cli.ListName(o.from), bad.Line, err)
	}
	if errors.Is(err, syscall.ENOENT) && !utf8.ValidString(bad.Path) {
		err = fmt.Errorf("%w; if the list is in a legacy code page, save it as UTF-8", err)
	}
	return fmt.Errorf("%s: line %d: %w", cli.ListName(o.from), bad.Line, err)
}
