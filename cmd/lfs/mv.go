package main

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/llapi"
)

type mvOptions struct{ noClobber, noTargetDir bool }

func newMvCommand(env *cli.Env) *cobra.Command {
	var o mvOptions
	cmd := &cobra.Command{
		Use:   "mv SOURCE DEST",
		Short: "Move a file to another volume, as one linked rename",
		Long: `Move a file between two mounted volumes of this host, with its owner, mode,
times, xattrs and holes. Each volume gets a rename entry, and the two share a
cookie. Whatever crashes, the file is whole on exactly one side once both
servers run. A file that is being written is refused. It takes root.

If DEST is a directory, SOURCE goes into it. A directory is moved file by file,
which parts its hard links; to go on after an interruption, name its new path
in full and give -T. Only then does it go into a directory that is not empty,
and only if that has its owner, mode and xattrs.`,
		Example: `  lfs mv /srv/incoming/report.pdf /srv/archive/2026/
  lfs mv -T /srv/incoming/batch7 /srv/archive/batch7`,
		SuggestFor: []string{"move", "rename"},
		Args:       cli.Args("SOURCE", "DEST"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0], args[1]) },
	}
	cmd.Flags().BoolVarP(&o.noClobber, "no-clobber", "n", false, "refuse to replace a file")
	cmd.Flags().BoolVarP(&o.noTargetDir, "no-target-directory", "T", false,
		"take DEST for the new path, even if it is a directory")
	return cmd
}

func pathFailure(path string, err error) error {
	if err == nil {
		return nil
	}
	return format.Errorf(format.ErrnoOf(err), "%s: %v", format.Quote(path), format.ErrnoOf(err))
}

func (o *mvOptions) run(ctx context.Context, env *cli.Env, source, dest string) error {
	source = cmp.Or(strings.TrimRight(source, "/"), source)
	info, err := os.Lstat(source)
	if err != nil {
		return pathFailure(source, err)
	}
	if name := filepath.Base(source); name == "." || name == ".." || name == "/" {
		return format.Errorf(syscall.EINVAL, "%s: name the directory itself", format.Quote(source))
	}
	dest, err = o.newPath(source, info.IsDir(), dest)
	if err != nil {
		return err
	}
	from, err := volumeAround(env, source)
	if err != nil {
		return err
	}
	m := &mover{ctx: ctx, noReplace: o.noClobber, resume: o.noTargetDir}
	if m.to, err = volumeAround(env, dest); err != nil {
		return err
	}
	if from == m.to {
		flags := uint(0)
		if o.noClobber {
			flags = unix.RENAME_NOREPLACE
		}
		return pathFailure(dest, unix.Renameat2(unix.AT_FDCWD, source, unix.AT_FDCWD, dest, flags))
	}
	if m.client, err = llapi.Dial(from); err != nil {
		return err
	}
	defer m.client.Close()
	if info.IsDir() {
		if err := m.checkMayMoveTree(source); err != nil {
			return err
		}
	}
	m.device = info.Sys().(*syscall.Stat_t).Dev
	progress := func() string { return "moving; " + cli.FormatCount(m.moved.Load()) + " files done" }
	defer cli.ProgressOf(env.Stderr, progress)()
	sourceDir, sourceLocation, err := locate(source)
	if err != nil {
		return err
	}
	defer sourceDir.Close()
	destDir, destLocation, err := locate(dest)
	if err != nil {
		return err
	}
	defer destDir.Close()
	return m.move(sourceLocation, destLocation)
}

// newPath returns the path that source is to have: dest, or a name in it if it is a directory.
func (o *mvOptions) newPath(source string, sourceIsDir bool, dest string) (string, error) {
	if there, err := os.Stat(dest); err == nil && there.IsDir() && !o.noTargetDir {
		return strings.TrimRight(dest, "/") + "/" + filepath.Base(source), nil
	}
	if strings.HasSuffix(dest, "/") && !sourceIsDir {
		return "", pathFailure(dest, syscall.ENOTDIR)
	}
	return cmp.Or(strings.TrimRight(dest, "/"), dest), nil
}

// locate opens the directory of a path. The location is valid until the caller closes that.
func locate(path string) (*os.File, location, error) {
	dirPath, name := filepath.Split(path)
	dir, err := os.OpenFile(cmp.Or(dirPath, "."), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, location{}, pathFailure(dirPath, err)
	}
	resolved, err := os.Readlink(tree.FDPath(int(dir.Fd())))
	if err != nil {
		dir.Close()
		return nil, location{}, pathFailure(path, err)
	}
	return dir, location{dir: int(dir.Fd()), name: name, path: tree.Join(resolved, name)}, nil
}
