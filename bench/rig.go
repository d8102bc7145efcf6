package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	imageSize = 16 << 30
	waitLimit = 10 * time.Minute
)

// rig is the scratch file system, and what has been measured on it.
type rig struct {
	opts    *options
	ctx     context.Context
	scratch string
	disk    string // where the file system is mounted
	mounted bool
	archive string
	entries int // files and directories in the archive
	made    int
	targets [][]string
	// before says that the earlier build is being measured.
	before bool
}

func newRig(ctx context.Context, o *options) (r *rig, err error) {
	r = &rig{opts: o, ctx: ctx}
	if o.bin, err = filepath.Abs(o.bin); err != nil {
		return r, err
	}
	if o.before != "" {
		if o.before, err = filepath.Abs(o.before); err != nil {
			return r, err
		}
	}
	if r.scratch, err = os.MkdirTemp("", "llfeed-bench-"); err != nil {
		return r, err
	}
	r.disk = r.scratch + "/disk"
	r.archive = r.scratch + "/src.tar"
	image := r.scratch + "/image"
	err = errors.Join(os.Mkdir(r.disk, 0o755), os.WriteFile(image, nil, 0o600), os.Truncate(image, imageSize))
	if err != nil {
		return r, err
	}
	// Left lazy, the tables would be written during the first measurements.
	err = r.run("mkfs.ext4", "-q", "-N", "1400000", "-E", "lazy_itable_init=0,lazy_journal_init=0", image)
	if err != nil {
		return r, err
	}
	if err = r.run("mount", "-o", "loop", image, r.disk); err != nil {
		return r, err
	}
	r.mounted = true
	root, err := r.output("go", "env", "GOROOT")
	if err == nil {
		err = r.run("tar", "-C", strings.TrimSpace(root),
			"--dereference", "--hard-dereference", "--mode=u+w", "-cf", r.archive, "src")
	}
	if err != nil {
		return r, err
	}
	list, err := r.output("tar", "-tf", r.archive)
	r.entries = strings.Count(list, "\n")
	return r, err
}

func (r *rig) close() error {
	if r.mounted {
		if err := unix.Unmount(r.disk, unix.MNT_DETACH); err != nil {
			return err
		}
	}
	return os.RemoveAll(r.scratch)
}

func (r *rig) command(ctx context.Context, name string, args ...string) *exec.Cmd {
	if r.before && (name == "lfs" || name == "feedcat") {
		name = filepath.Join(r.opts.before, name)
	} else if slices.Contains([]string{"lfs", "feedcat", "drain", "bench"}, name) {
		name = filepath.Join(r.opts.bin, name)
	}
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Env = append(os.Environ(), "LFS_RUNTIME_DIR="+r.runtimeDir(), "LFS_VOLUME=")
	cmd.Dir = r.scratch
	return cmd
}

func (r *rig) runtimeDir() string { return r.scratch + "/run" }

func (r *rig) output(name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(r.ctx, waitLimit)
	defer cancel()
	out, err := r.command(ctx, name, args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %s: %w: %s", name, strings.Join(args, " "), err, out)
	}
	return string(out), err
}

func (r *rig) run(name string, args ...string) error {
	_, err := r.output(name, args...)
	return err
}

// newDir makes an empty directory on the scratch file system.
func (r *rig) newDir() (string, error) {
	r.made++
	dir := fmt.Sprintf("%s/v%d", r.disk, r.made)
	return dir, os.Mkdir(dir, 0o755)
}

// settle writes out what the last workload has left, so that the next does not pay for it.
func (r *rig) settle() error {
	dir, err := os.Open(r.disk)
	if err != nil {
		return err
	}
	defer dir.Close()
	return errors.Join(unix.Syncfs(int(dir.Fd())), r.ctx.Err())
}

// timed measures work on a settled file system.
func (r *rig) timed(work func() error) (time.Duration, error) {
	if err := r.settle(); err != nil {
		return 0, err
	}
	start := time.Now()
	err := work()
	return time.Since(start), err
}

func (r *rig) waitFor(what string, condition func() bool) error {
	for deadline := time.Now().Add(waitLimit); !condition(); time.Sleep(2 * time.Millisecond) {
		if r.ctx.Err() != nil || time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting for %s", what)
		}
	}
	return nil
}

func (r *rig) hardware() string {
	var system unix.Utsname
	var memory unix.Sysinfo_t
	_ = unix.Uname(&system) // Neither call can fail with a good pointer.
	_ = unix.Sysinfo(&memory)
	info, _ := os.ReadFile("/proc/cpuinfo")
	model := "an unknown processor"
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		model = string(m[1])
	}
	return fmt.Sprintf("%d cores of %s, %d GiB, Linux %s, %s. The tree has %d entries.",
		runtime.NumCPU(), model, (memory.Totalram+1<<29)>>30,
		unix.ByteSliceToString(system.Release[:]), runtime.Version(), r.entries)
}

func median(samples []time.Duration) time.Duration {
	sorted := slices.Sorted(slices.Values(samples))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func printTable(titles []string, rows [][]string) {
	fmt.Printf("\n| %s |\n|%s\n", strings.Join(titles, " | "), strings.Repeat("---|", len(titles)))
	for _, row := range rows {
		fmt.Printf("| %s |\n", strings.Join(row, " | "))
	}
}

// report notes a headline figure.
func (r *rig) report(measure, figure string) {
	if r.before {
		measure += beforeSuffix
	}
	fmt.Fprintf(os.Stderr, "%s: %s\n", measure, figure)
	r.targets = append(r.targets, []string{measure, figure})
}

func (r *rig) printTargets() { printTable([]string{"Measure", "Result"}, r.targets) }
