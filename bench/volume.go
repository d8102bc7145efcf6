package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// usualMask is FF_FILE without FF_READ.
const usualMask = format.MaskFile &^ format.MaskRead

// volume is a running llfeed server with its consumers.
type volume struct {
	rig       *rig
	dir       string
	args      []string
	client    *llapi.Client
	pid       int
	consumers []*consumer
}

func (r *rig) startVolume(mode, dir string, flags ...string) (*volume, error) {
	v := &volume{rig: r, dir: dir, args: append([]string{mode, dir, "--max-log", "12G"}, flags...)}
	return v, v.start()
}

func (v *volume) start() (err error) {
	if err := v.rig.run("lfs", v.args...); err != nil {
		return err
	}
	if v.client == nil {
		v.client, err = llapi.Dial(llapi.Volume{Name: filepath.Base(v.dir), Dir: v.dir, RuntimeDir: v.rig.runtimeDir()})
	}
	if err != nil {
		return err
	}
	return v.rig.waitFor("the server", func() bool {
		status, err := v.client.Status(v.rig.ctx)
		v.pid = int(status.PID)
		return err == nil
	})
}

// stop works even after an interrupt.
func (v *volume) stop() (err error) {
	for _, c := range v.consumers {
		err = errors.Join(err, c.stop())
	}
	if v.client != nil {
		v.client.Close()
	}
	return errors.Join(err, v.rig.command(context.Background(), "lfs", "umount", "--force", v.dir).Run())
}

func (v *volume) newFeed(fileset string, mask format.Mask) (string, error) {
	feed, err := v.client.FeedNew(v.rig.ctx, fileset, llapi.FeedOptions{Policy: format.Policy{Mask: mask}})
	return feed.Name, err
}

// consumer reads a feed as it is written, and counts what comes.
type consumer struct {
	last, creations atomic.Uint64
	stop            func() error
}

func (v *volume) follow(feed string) error {
	reader, err := v.client.OpenFeed(v.rig.ctx, feed, llapi.ReadOptions{})
	if err != nil {
		return err
	}
	c := &consumer{}
	ctx, cancel := context.WithCancel(v.rig.ctx)
	var reading sync.WaitGroup
	var failure error
	reading.Go(func() {
		if err := c.read(ctx, reader); ctx.Err() == nil {
			failure = err
			c.last.Store(1 << 62) // Nobody is to wait for it.
		}
	})
	c.stop = func() error {
		cancel()
		reading.Wait()
		return errors.Join(failure, reader.Close())
	}
	v.consumers = append(v.consumers, c)
	return nil
}

func (c *consumer) read(ctx context.Context, reader *llapi.Reader) error {
	for last := format.Seq(0); ; c.last.Store(uint64(last)) {
		entries, err := reader.Next(ctx)
		if err != nil {
			return err
		}
		for _, e := range entries {
			last++
			if e.Seq() != last || e.Type() == format.TypeAdmin {
				return fmt.Errorf("got %v entry %d where %d belongs", e.Type(), e.Seq(), last)
			}
			if e.Type() == format.TypeCreate {
				c.creations.Add(1)
			}
		}
		if err := reader.Ack(last); err != nil {
			return err
		}
	}
}

// checkArrived makes sure that each consumer has had every entry, with this many creations.
func (v *volume) checkArrived(creations int) error {
	for _, c := range v.consumers {
		err := v.rig.waitFor("the entries", func() bool {
			feeds, err := v.client.Feeds(v.rig.ctx)
			return err != nil || c.last.Load() >= uint64(feeds[0].LastSeq)
		})
		for range 500 { // A watch may still be behind.
			if c.creations.Load() < uint64(creations) {
				time.Sleep(10 * time.Millisecond)
			}
		}
		if got := c.creations.Load(); err != nil || got != uint64(creations) {
			return errors.Join(err, fmt.Errorf("the consumer got %d creations of %d", got, creations))
		}
	}
	return nil
}

// memory returns a line of the server's /proc status, in MiB.
func (v *volume) memory(key string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", v.pid))
	var kib float64
	if m := regexp.MustCompile(key + `:\s*(\d+) kB`).FindSubmatch(status); m != nil {
		kib, _ = strconv.ParseFloat(string(m[1]), 64)
	}
	return kib / 1024
}

// cpu returns the processor time of the server's threads.
func (v *volume) cpu() (total time.Duration) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", v.pid))
	for _, file := range files {
		var spent time.Duration
		text, _ := os.ReadFile(file)
		_, _ = fmt.Sscan(string(text), &spent) // The thread may have ended.
		total += spent
	}
	return total
}

// withVolume runs a server on a new directory, which fill may first put files into.
func (r *rig) withVolume(mode string, fill func(dir string) error, use func(*volume) error) error {
	dir, err := r.newDir()
	if err == nil && fill != nil {
		err = fill(dir)
	}
	if err != nil {
		return err
	}
	v, err := r.startVolume(mode, dir)
	if err == nil {
		err = use(v)
	}
	return errors.Join(err, v.stop(), r.run("rm", "-rf", dir))
}
