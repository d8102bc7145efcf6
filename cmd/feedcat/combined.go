package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"unicode/utf8"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/sink/nats"
)

// combined is a broker's stream of many feeds.
type combined struct {
	reader      *nats.Reader
	stream      broker.Stream
	env         *cli.Env
	json, color bool
	lines       []byte
}

// subjectsOf returns the subjects for names of the form [VOLUME/]FEED. It leaves out any that
// another covers, because the broker refuses subjects that overlap.
func subjectsOf(stream broker.Stream, names []string) (subjects []string, err error) {
	for _, name := range names {
		volume, feed, hasVolume := strings.Cut(name, "/")
		if !hasVolume {
			feed = name
			volume = ""
		} else if err := format.CheckName("volume", volume); err != nil {
			return nil, err
		}
		if err := format.CheckName("feed", feed); err != nil {
			return nil, err
		}
		subject := stream.Subject(volume, feed, "", "")
		covered := hasVolume && slices.Contains(names, feed)
		if !covered && !slices.Contains(subjects, subject) {
			subjects = append(subjects, subject)
		}
	}
	return subjects, nil
}

func (o *options) openCombined(ctx context.Context, env *cli.Env, names []string) (source, error) {
	if o.durable == "" || len(o.durable) > format.MaxName || broker.Token(o.durable) != o.durable {
		return nil, format.Errorf(syscall.EINVAL,
			"bad consumer name %s: use letters, digits, - and _", format.Quote(o.durable))
	}
	stream := broker.Stream(o.stream)
	subjects, err := subjectsOf(stream, names)
	if err := cmp.Or(stream.Check(), err, o.broker.Complete()); err != nil {
		return nil, err
	}
	reader, err := nats.NewReader(ctx, nats.ReadOptions{
		Broker: &o.broker, Stream: stream, Durable: o.durable, Subjects: subjects,
		Peek: o.peek, Drain: o.drain, Notef: env.Notef,
	})
	if err != nil {
		return nil, err
	}
	return &combined{reader: reader, stream: stream, env: env, json: o.json, color: o.wantsColor(env)}, nil
}

func (c *combined) close() error {
	c.reader.Close()
	return nil
}

func (c *combined) copy(ctx context.Context, to outlet) error {
	for to.left > 0 {
		messages, err := c.reader.Next(ctx, int(min(to.left, 1<<20)))
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = c.deliver(ctx, messages, &to)
		}
		allWritten := to.left == 0 && len(c.lines) == 0
		if allWritten && errors.Is(err, context.Canceled) {
			return nil // The signal came too late to matter.
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// deliver writes the lines of messages, and acknowledges them after each write.
func (c *combined) deliver(ctx context.Context, messages []nats.Message, to *outlet) error {
	for i, m := range messages {
		if c.encode(m) {
			to.left--
		}
		if len(c.lines) < to.writeSize && i+1 < len(messages) {
			continue
		}
		if _, err := to.out.Write(c.lines); err != nil {
			return err
		}
		c.lines = c.lines[:0]
		if err := cmp.Or(c.reader.Ack(ctx, m), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// isCleanEntry reports whether data is an entry's JSON that can be printed as it is.
func isCleanEntry(data []byte) bool {
	if !bytes.HasPrefix(data, []byte(`{"seq":`)) || !json.Valid(data) || !utf8.Valid(data) {
		return false
	}
	return !bytes.ContainsFunc(data, func(r rune) bool { return (r < ' ' || r > '~') && !strconv.IsPrint(r) })
}

// encode appends a message's line, and reports whether it had one. It trusts no message, as
// other programs can publish too.
func (c *combined) encode(m nats.Message) bool {
	data := m.Data()
	if c.json && isCleanEntry(data) {
		c.lines = append(append(c.lines, data...), '\n') // This keeps any keys of a newer version.
		return true
	}
	e, from, err := format.ParseJSON(data)
	switch {
	case err != nil:
		c.env.Notef("passing over message %d of stream %s: %v", m.Sequence, c.stream, err)
		return false
	case c.json:
		c.lines = from.AppendJSON(c.lines, &e)
	default: // A uid stays a number, as its name is another host's.
		style := format.TextOptions{Host: from.Host, Feed: from.Volume + "/" + from.Feed, Color: c.color}
		c.lines = e.AppendText(c.lines, style)
	}
	c.lines = append(c.lines, '\n')
	return true
}
