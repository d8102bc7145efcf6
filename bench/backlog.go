package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

const (
	backlogFiles = 100_000
	backlogSize  = 10_000_000
	drainSize    = 1_000_000
	filesPerDir  = 1000
)

func fileName(dir string, i int) string { return fmt.Sprintf("%s/d%d/file-%d", dir, i/filesPerDir, i) }

// filler returns a function that makes this many empty files.
func filler(files int) func(dir string) error {
	return func(dir string) (err error) {
		for i := 0; i < files && err == nil; i++ {
			if i%filesPerDir == 0 {
				err = os.Mkdir(fmt.Sprintf("%s/d%d", dir, i/filesPerDir), 0o755)
			}
			err = errors.Join(err, syscall.Mknod(fileName(dir, i), syscall.S_IFREG|0o644, 0))
		}
		return err
	}
}

func (r *rig) measureBacklog() error {
	return r.withVolume("mount", filler(backlogFiles), func(v *volume) error {
		if err := v.measureDrains(); err != nil {
			return err
		}
		return v.measureStalled()
	})
}

// measureDrains reads a backlog of ordinary operations, so the log holds their intents too.
func (v *volume) measureDrains() error {
	viaFile, err := v.newFeed(format.Global, usualMask)
	viaSocket, otherErr := v.newFeed(format.Global, usualMask)
	if err = errors.Join(err, otherErr); err != nil {
		return err
	}
	var pending uint64
	for pending < drainSize {
		if err := v.rig.churn(v.dir, 4); err != nil {
			return err
		}
		info, err := v.client.FeedInfo(v.rig.ctx, viaFile)
		if err != nil {
			return err
		}
		pending = info.Pending()
	}
	drain := func(measure, program string, args ...string) error {
		took, err := v.rig.timed(v.rig.command(v.rig.ctx, program, args...).Run)
		v.rig.report(measure, fmt.Sprintf("%.2fM entries/s", float64(pending)/took.Seconds()/1e6))
		return err
	}
	file := v.dir + "/.lustre/feed/" + viaFile
	count := strconv.FormatUint(pending, 10)
	if err := drain("Draining a backlog through the feed file, in C", "drain", file, count); err != nil {
		return err
	}
	if err := drain("Draining it with `feedcat --json`", "feedcat", "--json", "--drain", viaSocket); err != nil {
		return err
	}
	return errors.Join(v.client.FeedDestroy(v.rig.ctx, viaFile), v.client.FeedDestroy(v.rig.ctx, viaSocket))
}

// measureStalled builds a large backlog from rescans, which is the quickest way.
func (v *volume) measureStalled() error {
	feed, err := v.newFeed(format.Global, usualMask)
	var perOp []string
	for _, size := range []uint64{0, backlogSize / 10, backlogSize} {
		for pending := uint64(0); err == nil && pending < size; {
			err = errors.Join(v.client.FeedRescan(v.rig.ctx, feed), v.rig.waitFor("the rescan", func() bool {
				time.Sleep(20 * time.Millisecond)
				info, err := v.client.FeedInfo(v.rig.ctx, feed)
				pending = info.Pending()
				return err != nil || !info.Rescanning
			}))
		}
		if err != nil {
			return err
		}
		var took string
		took, err = v.timePerFile(v.dir)
		perOp = append(perOp, took)
	}
	v.rig.report("Churn per file with a backlog of 0, 1M and 10M entries", strings.Join(perOp, ", "))
	v.rig.report("Server memory with that backlog",
		fmt.Sprintf("%.0f MiB; at most %.0f MiB on the way", v.memory("VmRSS"), v.memory("VmHWM")))
	if err = errors.Join(err, v.rig.settle(), syscall.Kill(v.pid, syscall.SIGKILL)); err != nil {
		return err
	}
	if err := v.rig.waitFor("the server to die", func() bool { return v.memory("VmRSS") == 0 }); err != nil {
		return err
	}
	took, err := v.rig.timed(func() error { return v.rig.run("lfs", v.args...) })
	v.rig.report("Restart after a kill with that backlog", fmt.Sprintf("%.2f s", took.Seconds()))
	if err != nil {
		return err
	}
	took, err = v.rig.timed(func() error { return v.rig.run("lfs", "feed", "destroy", feed) })
	v.rig.report("Destroying that feed", fmt.Sprintf("%.2f s", took.Seconds()))
	return err
}

// timePerFile returns the median time to create, stat, rename and unlink a file.
func (v *volume) timePerFile(dir string) (string, error) {
	var samples []time.Duration
	for range v.rig.opts.rounds {
		took, err := v.rig.timed(func() error { return v.rig.churn(dir, 1) })
		if err != nil {
			return "", err
		}
		samples = append(samples, took/churnFiles)
	}
	return fmt.Sprintf("%d µs", median(samples).Microseconds()), nil
}
