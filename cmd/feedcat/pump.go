package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

const (
	// pipeWriteSize is what a pipe holds. Larger writes would be no faster, and would
	// leave more to be repeated after an interruption.
	pipeWriteSize = 64 << 10
	// fileWriteSize lets a whole batch from the server share one sync.
	fileWriteSize = 1 << 20
)

// source is what feedcat reads.
type source interface {
	copy(context.Context, outlet) error
	close() error
}

// outlet is where lines go.
type outlet struct {
	out       io.Writer
	writeSize int
	left      uint64 // entries still to print
}

// pump copies entries from feeds to an outlet.
type pump struct {
	feeds       *feeds
	encode      encoder
	acknowledge bool

	// These are buffers, kept from one write to the next.
	entry format.Entry
	lines []byte
}

func (p *pump) close() error { return p.feeds.close() }

func (p *pump) copy(ctx context.Context, to outlet) error {
	merged := llapi.Merge(p.feeds.readers...)
	for to.left > 0 {
		items, err := merged.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		items = items[:min(uint64(len(items)), to.left)]
		to.left -= uint64(len(items))
		for len(items) > 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
			// The entries before a damaged one are still delivered.
			n, damage := p.fill(items, to.writeSize)
			if err := cmp.Or(p.deliver(to.out, items[:n]), damage); err != nil {
				return err
			}
			items = items[n:]
		}
	}
	return nil
}

// fill encodes the first n items, enough for one write.
func (p *pump) fill(items []llapi.Item, writeSize int) (n int, err error) {
	p.lines = p.lines[:0]
	for ; n < len(items) && len(p.lines) < writeSize; n++ {
		item := items[n]
		if err := item.Entry.Decode(&p.entry); err != nil {
			return n, fmt.Errorf("feed %s: %w", format.Quote(item.Reader.Feed()), err)
		}
		p.lines = append(p.encode(p.lines, item.Reader, &p.entry), '\n')
	}
	return n, nil
}

// deliver writes the lines of items, and only then acknowledges each feed's last.
func (p *pump) deliver(out io.Writer, items []llapi.Item) error {
	if _, err := out.Write(p.lines); err != nil || !p.acknowledge {
		return err
	}
	for _, reader := range p.feeds.readers {
		for _, item := range slices.Backward(items) {
			if item.Reader != reader {
				continue
			}
			if err := reader.Ack(item.Entry.Seq()); err != nil {
				return err
			}
			break
		}
	}
	return nil
}
