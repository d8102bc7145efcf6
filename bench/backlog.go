package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"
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
	for pending < drainSize && err == nil {
		err = v.churn(v.dir, 4)
		info, infoErr := v.client.FeedInfo(v.ctx, viaFile)
		pending, err = info.Pending(), errors.Join(err, infoErr)
	}
	for _, drain := range []struct {
		measure string
		command []string
	}{
		{"Draining a backlog through the feed file, in C", []string{"drain", v.dir + "/.lustre/feed/" + viaFile, strconv.FormatUint(pending, 10)}},
		{"Draining it with `feedcat --json`", []string{"feedcat", "--json", "--drain", viaSocket}},
	} {
		if err != nil {
			return err
		}
		var took time.Duration
		took, err = v.timed(v.command(v.ctx, drain.command[0], drain.command[1:]...).Run)
		v.target(drain.measure, fmt.Sprintf("%.2fM entries/s", float64(pending)/took.Seconds()/1e6))
	}
	return errors.Join(err, v.client.FeedDestroy(v.ctx, viaFile), v.client.FeedDestroy(v.ctx, viaSocket))
}

// measureStalled builds a large backlog from rescans, which is the quickest way.
func (v *volume) measureStalled() error {
	feed, err := v.newFeed(format.Global, usualMask)
	var perOp []string
	for _, size := range []uint64{0, backlogSize / 10, backlogSize} {
		for pending := uint64(0); err == nil && pending < size; {
			err = errors.Join(v.client.FeedRescan(v.ctx, feed), v.waitFor("the rescan", func() bool {
				time.Sleep(20 * time.Millisecond)
				info, err := v.client.FeedInfo(v.ctx, feed)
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
	v.target("Churn per file with a backlog of 0, 1M and 10M entries", fmt.Sprintf("%s, %s, %s", perOp[0], perOp[1], perOp[2]))
	v.target("Server memory with that backlog", fmt.Sprintf("%.0f MiB; at most %.0f MiB on the way", v.memory("VmRSS"), v.memory("VmHWM")))
	if err = errors.Join(err, v.settle(), syscall.Kill(v.pid, syscall.SIGKILL)); err != nil {
		return err
	}
	if err := v.waitFor("the server to die", func() bool { return v.memory("VmRSS") == 0 }); err != nil {
		return err
	}
	took, err := v.timed(func() error { return v.run("lfs", v.args...) })
	if v.target("Restart after a kill with that backlog", fmt.Sprintf("%.2f s", took.Seconds())); err != nil {
		return err
	}
	took, err = v.timed(func() error { return v.run("lfs", "feed", "destroy", feed) })
	v.target("Destroying that feed", fmt.Sprintf("%.2f s", took.Seconds()))
	return err
}

// timePerFile returns the median time to create, stat, rename and unlink a file.
func (v *volume) timePerFile(dir string) (string, error) {
	var samples []time.Duration
	for range v.rounds {
		took, err := v.timed(func() error { return v.churn(dir, 1) })
		if err != nil {
			return "", err
		}
		samples = append(samples, took/churnFiles)
	}
	return fmt.Sprintf("%d µs", median(samples).Microseconds()), nil
}
