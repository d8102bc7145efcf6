package main

import (
	"context"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/daemon"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/units"
)

const (
	// generator is the name under which systemd runs this program as it loads its units.
	generator = "llfeed-generator"
	etc       = units.Etc("/etc")

	// fingerprintVariable tells a reload which settings the server was started with.
	fingerprintVariable = "LFS_UNIT_SETTINGS"

	// unusedWait is how long one start waits for processes to leave the directory.
	unusedWait = 30 * time.Second
)

func newGeneratorCommand(*cli.Env) *cobra.Command {
	return &cobra.Command{
		Use:   generator + " DIR [EARLY-DIR LATE-DIR]",
		Short: "Order volumes after the mounts that they need",
		Args:  cobra.RangeArgs(1, 3),
		RunE:  func(_ *cobra.Command, args []string) error { return etc.Generate(args[0]) },
	}
}

// newUnitCommand returns the commands that the units run, and people do not.
func newUnitCommand(env *cli.Env) *cobra.Command {
	command := func(name, arg, short string, run func(ctx context.Context, arg string) error) *cobra.Command {
		return &cobra.Command{
			Use: name + " " + arg, Short: short, Hidden: true, Args: cli.Args(arg),
			RunE: func(cmd *cobra.Command, args []string) error { return run(cmd.Context(), args[0]) },
		}
	}
	start := func(ctx context.Context, instance string) error { return startUnit(ctx, env, instance) }
	restart := func(_ context.Context, instance string) error { return restartUnit(instance) }
	check := func(_ context.Context, file string) error { return units.CheckEnvironment(file) }
	return cli.Group(&cobra.Command{Use: "unit", Short: "Act for a systemd unit", Hidden: true},
		command("start", "INSTANCE", "Become the server of a volume's unit", start),
		command("restart", "INSTANCE", "Run 'lfs restart' for a volume's unit", restart),
		command("check", "FILE", "Check that systemd has read all of an EnvironmentFile", check),
	)
}

func loadUnit(instance string) (*units.Volume, error) {
	return etc.Load(instance, units.Defaults{Mode: os.Getenv("MODE"), Options: os.Getenv("OPTIONS")})
}

func startUnit(ctx context.Context, env *cli.Env, instance string) error {
	volume, err := loadUnit(instance)
	if err != nil {
		return err
	}
	for _, note := range volume.Notes {
		env.Notef("%s", note)
	}
	dir, err := mounts.Resolve(volume.Dir)
	if format.ErrnoOf(err) == syscall.ENOENT && volume.Dir == units.PathOf(instance) {
		return format.Errorf(syscall.ENOENT,
			"%v; in a unit's name a dash stands for a slash, so make the name with systemd-escape --path", err)
	}
	if err != nil {
		return err
	}
	if volume.Mode == "mount" && !slices.Contains(volume.Options, "--force") {
		awaitUnused(ctx, env, dir)
	}
	if err := os.Setenv(fingerprintVariable, volume.Fingerprint()); err != nil {
		return err
	}
	return execLfs(volume, volume.Args()...)
}

// awaitUnused gives the processes in a directory some time to leave. systemd would start
// the unit again anyway, but after its first failure would not hold back the NFS server
// and the like, which never leave. The server reports whatever is still wrong.
func awaitUnused(ctx context.Context, env *cli.Env, dir string) {
	if found, _, err := mounts.Inspect(dir); err != nil || found == mounts.Dead || found == mounts.Alive {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, unusedWait)
	defer cancel()
	for first := true; ctx.Err() == nil; first = false {
		users, err := mounts.Users(dir)
		if err != nil || len(users) == 0 {
			return
		}
		if first {
			env.Notef("waiting for %v to leave %s", users, format.Quote(dir))
		}
		time.Sleep(time.Second)
	}
}

func restartUnit(instance string) error {
	volume, err := loadUnit(instance)
	if err != nil {
		return err
	}
	if running := fingerprintOf(os.Getenv("MAINPID")); running != "" && running != volume.Fingerprint() {
		return format.Errorf(syscall.EINVAL, "the volume's settings have changed, and a reload keeps the old ones; "+
			"use systemctl restart, or 'lfs restart' to change only the program")
	}
	return execLfs(volume, "restart", volume.Dir)
}

// fingerprintOf returns the fingerprint of a running server's settings, or "" if it is not known.
func fingerprintOf(pid string) string {
	environment, _ := os.ReadFile("/proc/" + pid + "/environ")
	for variable := range strings.SplitSeq(string(environment), "\x00") {
		if fingerprint, found := strings.CutPrefix(variable, fingerprintVariable+"="); found {
			return fingerprint
		}
	}
	return ""
}

// execLfs turns this process into another command, so that ps shows a server's real
// flags, and the server is just like one that was started by hand.
func execLfs(volume *units.Volume, args ...string) error {
	self := daemon.InstalledPath()
	for key, value := range volume.Env {
		if err := os.Setenv(key, value); err != nil {
			return err
		}
	}
	return syscall.Exec(self, append([]string{self}, args...), os.Environ())
}
