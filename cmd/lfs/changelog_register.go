package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

type changelogRegisterOptions struct {
	nameOnly bool
	mask     string
}

func newChangelogRegisterCommand(env *cli.Env) *cobra.Command {
	var o changelogRegisterOptions
	cmd := &cobra.Command{
		Use:   "changelog_register MDTNAME",
		Short: "Add a changelog user",
		Long: `Add a changelog user, a feed named cl1, cl2 and so on that has no abort size.
Records from now on are kept until it clears them. The changelog holds what any
user's mask selects.

MASK lists record types, or changes the default with +TYPE and -TYPE:

  DEFAULT  MARK CREAT MKDIR HLINK SLINK MKNOD UNLNK RMDIR RENME CLOSE TRUNC
           SATTR XATTR MTIME CTIME
  ALL      those, OPEN and ATIME
  NOPEN    a refused open; needs 'lfs mount --audit-refusals'`,
		Example: `  lfs changelog_register data-MDT0000
  id=$(lfs changelog_register data -n -m +OPEN,-MTIME)`,
		Args: cli.Args("MDTNAME"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	cmd.Flags().BoolVarP(&o.nameOnly, "nameonly", "n", false, "print only the user's ID")
	cmd.Flags().StringVarP(&o.mask, "mask", "m", "DEFAULT", "record the types in this `MASK`")
	return cmd
}

func (o *changelogRegisterOptions) run(ctx context.Context, env *cli.Env, mdt string) error {
	mask, err := format.ParseRecordMask(o.mask)
	if err != nil {
		return err
	}
	client, err := connectMDT(env, mdt)
	if err != nil {
		return err
	}
	defer client.Close()
	user, err := client.ChangelogRegister(ctx, mask)
	if err != nil {
		return err
	}
	if user.Aborted {
		env.Notef("the changelog is aborted and records nothing; run 'lfs feed resume %s'", user.Name)
	}
	if o.nameOnly {
		fmt.Fprintln(env.Stdout, user.Name)
	} else {
		fmt.Fprintf(env.Stdout, "%s: Registered changelog userid '%s'\n", format.QuoteLine(mdt), user.Name)
	}
	return nil
}
