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
	*nats.Reader
	env         *cli.Env
	json, color bool
	lines       []byte
}

// subjectsOf leaves out those that another covers, which the broker refuses.
func subjectsOf(stream broker.Stream, names []string) (subjects []string, err error) {
	for _, name := range names {
		volume, feed, hasVolume := strings.Cut(name, "/")
		if !hasVolume {
			volume, feed = "", name
		} else if err := format.CheckName("volume", volume); err != nil {
			return nil, err
		}
		if err := format.CheckName("feed", feed); err != nil {
			return nil, err
		}
		if subject := stream.Subject(volume, feed, "", ""); !slices.Contains(subjects, subject) && (!hasVolume || !slices.Contains(names, feed)) {
			subjects = append(subjects, subject)
		}
	}
	return subjects, nil
}

func (o *options) openCombined(ctx context.Context, env *cli.Env, names []string) (source, error) {
	read := nats.ReadOptions{Broker: &o.broker, Stream: broker.Stream(o.stream), Durable: o.durable, Peek: o.peek, Drain: o.drain, Notef: env.Notef}
	if o.durable == "" || len(o.durable) > format.MaxName || broker.Token(o.durable) != o.durable {
		return nil, format.Errorf(syscall.EINVAL, "bad consumer name %s: use letters, digits, - and _", format.Quote(o.durable))
	}
	var err error
	read.Subjects, err = subjectsOf(read.Stream, names)
	if err = cmp.Or(read.Stream.Check(), err, o.broker.Complete()); err != nil {
		return nil, err
	}
	reader, err := nats.NewReader(ctx, read)
	if err != nil {
		return nil, err
	}
	return &combined{Reader: reader, env: env, json: o.json, color: env.Stdout.Color && o.output == ""}, nil
}

func (c *combined) close() error {
	c.Close()
	return nil
}

func (c *combined) copy(ctx context.Context, to outlet) error {
	for to.left > 0 {
		messages, err := c.Next(ctx, int(min(to.left, 1<<20)))
		if errors.Is(err, io.EOF) {
			return nil
		}
		for i := 0; i < len(messages) && err == nil; i++ {
			if c.encode(messages[i]) {
				to.left--
			}
			if len(c.lines) < to.writeSize && i+1 < len(messages) {
				continue
			}
			if _, err = to.out.Write(c.lines); err == nil {
				c.lines, err = c.lines[:0], cmp.Or(c.Ack(ctx, messages[i]), ctx.Err())
			}
		}
		if err != nil && (to.left > 0 || len(c.lines) > 0 || !errors.Is(err, context.Canceled)) {
			return err
		}
	}
	return nil
}

// encode trusts no message, as others can publish too.
func (c *combined) encode(m nats.Message) bool {
	data := m.Data()
	if c.json && bytes.HasPrefix(data, []byte(`{"seq":`)) && json.Valid(data) && utf8.Valid(data) &&
		!bytes.ContainsFunc(data, func(r rune) bool { return (r < ' ' || r > '~') && !strconv.IsPrint(r) }) {
		c.lines = append(append(c.lines, data...), '\n') // With any keys of a newer version.
		return true
	}
	e, from, err := format.ParseJSON(data)
	switch {
	case err != nil:
		c.env.Notef("passing over message %d of stream %s: %v", m.Sequence, c.Stream, err)
		return false
	case c.json:
		c.lines = from.AppendJSON(c.lines, &e)
	default: // A uid stays a number, as its name is another host's.
		c.lines = e.AppendText(c.lines, format.TextOptions{Host: from.Host, Feed: from.Volume + "/" + from.Feed, Color: c.color})
	}
	c.lines = append(c.lines, '\n')
	return true
}
