package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

const (
	latencySamples = 200
	idleSpan       = 5 * time.Second
)

func (r *rig) measureLatency() error {
	for _, mode := range []string{"mount", "watch"} {
		if err := r.withVolume(mode, nil, func(v *volume) error { return v.measureIdle(mode) }); err != nil {
			return err
		}
	}
	return nil
}

func (v *volume) measureIdle(mode string) error {
	feed, err := v.newFeed(format.Global, format.MaskCreate)
	if err != nil {
		return err
	}
	reader, err := v.client.OpenFeed(v.rig.ctx, feed, llapi.ReadOptions{})
	if err = errors.Join(err, v.rig.settle()); err != nil {
		return err
	}
	defer reader.Close()
	var samples []time.Duration
	for i := range latencySamples {
		time.Sleep(20 * time.Millisecond) // So that each finds the server idle.
		start := time.Now()
		if err := os.Mkdir(fmt.Sprint(v.dir, "/", i), 0o755); err != nil {
			return err
		}
		entries, err := reader.Next(v.rig.ctx)
		samples = append(samples, time.Since(start))
		if err == nil {
			err = reader.Ack(entries[len(entries)-1].Seq())
		}
		if err != nil {
			return err
		}
	}
	time.Sleep(idleSpan) // It tidies up after the last entry.
	before := v.cpu()
	time.Sleep(idleSpan)
	v.rig.report(fmt.Sprintf("From mkdir to delivery, idle, median (%s)", mode),
		fmt.Sprintf("%.2f ms", median(samples).Seconds()*1e3))
	v.rig.report(fmt.Sprintf("Processor time of an idle server (%s)", mode),
		fmt.Sprintf("%.2f ms in %v", max(v.cpu()-before, 0).Seconds()*1e3, idleSpan))
	return nil
}
