package sink

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// readAhead is how many of the server's batches are decoded while a consumer is busy.
const readAhead = 16

// Session is one attachment to a feed. It starts after the last acknowledged entry.
type Session struct {
	Client *llapi.Client
	// Info describes the feed just after it was opened.
	Info llapi.FeedInfo
	// Batches delivers entries in order, never none, and is closed after the last.
	Batches <-chan []format.Entry

	follower *follower
	reader   *llapi.Reader
	stop     context.CancelFunc
	err      error // set before Batches is closed
}

func (f *follower) open(ctx context.Context) (*Session, error) {
	client, err := f.dial()
	if err != nil {
		return nil, err
	}
	s := &Session{Client: client, follower: f}
	if err := s.attach(ctx); err != nil {
		client.Close()
		return nil, err
	}
	batches := make(chan []format.Entry, readAhead)
	ctx, s.stop = context.WithCancel(ctx)
	s.Batches = batches
	go func() {
		defer close(batches)
		s.err = s.read(ctx, batches)
	}()
	return s, nil
}

// attach asks about the feed before and after opening it, to be sure that Info is
// not that of a successor with the same name.
func (s *Session) attach(ctx context.Context) error {
	name := s.follower.source.Feed
	before, err := s.Client.FeedInfo(ctx, name)
	if err != nil {
		return err
	}
	s.reader, err = s.Client.OpenFeed(ctx, name, llapi.ReadOptions{Drain: s.follower.source.Drain})
	if err != nil {
		return err
	}
	if s.Info, err = s.Client.FeedInfo(ctx, name); err == nil && s.Info.UUID != before.UUID {
		err = Temporary(format.Errorf(syscall.EAGAIN,
			"feed %s was made again while it was being opened", format.Quote(name)))
	}
	if err != nil {
		s.reader.Close()
	}
	return err
}

func (s *Session) read(ctx context.Context, batches chan<- []format.Entry) error {
	for {
		raw, err := s.reader.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		entries := make([]format.Entry, len(raw))
		for i := range raw {
			if err := raw[i].Decode(&entries[i]); err != nil {
				return fmt.Errorf("feed %s: %w", format.Quote(s.Info.Name), err)
			}
			if entries[i].Event == format.EventAborted && entries[i].Seq > s.Info.LastSeq {
				s.follower.noteAborted()
			}
		}
		select {
		case batches <- entries:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Err returns why Batches was closed. It is nil if the feed is drained or destroyed.
func (s *Session) Err() error { return s.err }

// Destroyed reports whether the feed is gone.
func (s *Session) Destroyed() bool { return s.reader.Destroyed() }

// Ack tells the feed to forget the entries up to seq, which must have come from
// this session. Only the Consumer's own goroutine may call it.
func (s *Session) Ack(seq format.Seq) error {
	s.follower.progress()
	return s.reader.Ack(seq)
}

func (s *Session) close() error {
	s.stop()
	for range s.Batches { // The reader has one goroutine at a time.
	}
	if s.Destroyed() {
		s.follower.source.Notef("feed %s was destroyed", format.Quote(s.Info.Name))
	}
	return cmp.Or(s.reader.Close(), s.Client.Close())
}
