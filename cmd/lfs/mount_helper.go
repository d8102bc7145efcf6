package main

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/cli/manual"
)

// mountHelper is the name under which mount(8) runs this program for the type llfeed.
const mountHelper = "mount.llfeed"

// The exit statuses of mount(8), which passes a helper's on as its own.
const (
	exitMountUsage  = cli.Exit(1)
	exitMountFailed = cli.Exit(32)
)

// tableOptions say when to mount, or ask for what holds anyway.
var tableOptions = []string{
	"defaults", "auto", "noauto", "nofail", "_netdev", "comment", "nouser",
	"rw", "async", "dev", "exec", "suid", "relatime",
}

// inheritedOptions restrict access, so ignoring one would be unsafe even with -s.
var inheritedOptions = []string{"ro", "nodev", "noexec", "nosuid", "nosymfollow"}

type mountHelperOptions struct {
	options      []string
	sloppy, fake bool
	verbose      bool
}

func newMountHelperCommand(env *cli.Env) *cobra.Command {
	var o mountHelperOptions
	cmd := &cobra.Command{
		Use:   mountHelper + " SOURCE DIR",
		Short: "Mount an llfeed volume for mount(8) and /etc/fstab",
		Long: `mount(8) runs this program for a file system of type llfeed, and it runs
'lfs mount'. SOURCE is the word none to mount DIR in place, or the backing
directory's absolute path. A volume that is mounted already is left as it is,
and a dead mount is replaced. umount(8) stops the server.

Each option is a flag of 'lfs mount' without its dashes, such as sync,
audit-refusals, name=NAME, state=DIR, max-log=SIZE, admin-group=GROUP or
context="LABEL". noauto, nofail, _netdev and x-* work as for any file system.

A volume has the ro, nodev, noexec, nosuid and atime settings of the file system
that holds its files, so those options are refused here.`,
		Example: `  mount -t llfeed -o audit-refusals,max-log=10G none /srv/data
  echo 'none /srv/data llfeed nofail,sync 0 0' >>/etc/fstab`,
		Args:              cli.Args("SOURCE", "DIR"),
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		RunE:              func(cmd *cobra.Command, args []string) error { return o.run(cmd, env, args[0], args[1]) },
	}
	manual.SetExitStatus(cmd, "0 for success, 1 for a bad source or option, 4 for wrong usage, and 32 if the mount fails.")
	flags := cmd.Flags()
	flags.StringArrayVarP(&o.options, "options", "o", nil, "mount with these `OPTIONS`, split by commas")
	flags.BoolVarP(&o.sloppy, "sloppy", "s", false, "ignore unknown options")
	flags.BoolVarP(&o.fake, "fake", "f", false, "check the options, but mount nothing")
	flags.BoolVarP(&o.verbose, "verbose", "v", false, "print the lfs command")
	flags.BoolP("no-mtab", "n", false, "ignored")
	return cmd
}

func (o *mountHelperOptions) run(cmd *cobra.Command, env *cli.Env, source, dir string) error {
	lfs := newRootCommand(env)
	mount, _, err := lfs.Find([]string{"mount"})
	if err != nil {
		return err
	}
	args, err := o.translate(mount.LocalNonPersistentFlags(), source, dir)
	if err != nil {
		env.Notef("%s: %v", format.Quote(dir), err)
		return exitMountUsage
	}
	if o.verbose {
		fmt.Fprintln(env.Stdout, "lfs", strings.Join(convertAll(args, format.Quote), " "))
	}
	if !o.fake && cli.Run(cmd.Context(), env, lfs, args) != 0 {
		return exitMountFailed
	}
	return nil
}

// splitOptions splits at commas, but not between double quotes, which it drops. mount(8)
// puts those around an SELinux label, as its categories are split by commas too.
func splitOptions(list string) (options []string) {
	var option []byte
	quoted := false
	for _, b := range []byte(list) {
		switch {
		case b == '"':
			quoted = !quoted
		case b == ',' && !quoted:
			options = append(options, string(option))
			option = nil
		default:
			option = append(option, b)
		}
	}
	return append(options, string(option))
}

// isForMountTable reports whether an option is none of the server's business.
func isForMountTable(name string) bool {
	return name == "" || slices.Contains(tableOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-")
}

// translate returns the arguments of lfs for a line of fstab.
func (o *mountHelperOptions) translate(flags *pflag.FlagSet, source, dir string) ([]string, error) {
	args := []string{"mount", "--if-not-exists"}
	if filepath.IsAbs(source) {
		args = append(args, "--backing="+source)
	} else if source != "none" {
		return nil, fmt.Errorf("bad source %s: give none, or the backing directory's absolute path", format.Quote(source))
	}
	known := map[string]*pflag.Flag{}
	flags.VisitAll(func(f *pflag.Flag) { known[f.Name] = f })
	delete(known, "foreground") // mount(8) would never return.

	for _, option := range splitOptions(strings.Join(o.options, ",")) {
		name, _, hasValue := strings.Cut(option, "=")
		if isForMountTable(name) {
			continue
		}
		flag := known[strings.ReplaceAll(name, "_", "-")]
		isAtime := strings.HasSuffix(name, "atime")
		switch {
		case name == "remount":
			return nil, fmt.Errorf("a volume cannot be remounted; unmount it, then mount it again")
		case slices.Contains(inheritedOptions, name), isAtime && !o.sloppy:
			return nil, fmt.Errorf(
				"option %s belongs on the file system that holds the files, whose settings a volume takes", name)
		case flag != nil && flag.NoOptDefVal == "" && !hasValue:
			return nil, fmt.Errorf("option %s needs a value, as %[1]s=VALUE", name)
		case flag != nil:
			args = append(args, "--"+flag.Name+option[len(name):])
		case !o.sloppy:
			unknown := fmt.Errorf("unknown option %s", format.Quote(name))
			return nil, cli.Suggest(unknown, name, slices.Sorted(maps.Keys(known)))
		}
	}
	return append(args, "--", dir), nil
}
