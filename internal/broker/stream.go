package broker

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
)

// DefaultStream is the stream that sinks publish to, unless they are told another.
const DefaultStream = "LFS"

// Stream names a combined stream.
type Stream string

// Check refuses a name that cannot begin a subject.
func (s Stream) Check() error {
	if name := string(s); name == "" || len(name) > format.MaxName || Token(name) != name {
		return format.Errorf(syscall.EINVAL, "bad stream name %s: use letters, digits, - and _", format.Quote(name))
	}
	return nil
}

// Subject returns where entries go. An empty part is a wildcard. The feed's UUID keeps
// apart volumes of one name, and a feed from an earlier one.
func (s Stream) Subject(volume, feed, typ, feedUUID string) string {
	tokens := []string{strings.ToLower(string(s))}
	for _, part := range []string{volume, feed, typ, feedUUID} {
		if part == "" {
			tokens = append(tokens, "*")
		} else {
			tokens = append(tokens, Token(part))
		}
	}
	return strings.Join(tokens, ".")
}

// Open finds a stream, or gives ENOENT.
func (c *Conn) Open(ctx context.Context, name Stream) (jetstream.Stream, error) {
	stream, err := c.JS.Stream(ctx, string(name))
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, format.Errorf(syscall.ENOENT, "broker %s has no stream %s; 'lfs sink nats' makes it", c.name, name)
	}
	return stream, c.Explain(err)
}

// OpenOrMake makes a stream that is not there, on so many servers; 0 is the default.
func (c *Conn) OpenOrMake(ctx context.Context, name Stream, copies int) (jetstream.Stream, error) {
	stream, err := c.Open(ctx, name)
	if !errors.Is(err, syscall.ENOENT) {
		return stream, err
	}
	if copies == 0 {
		copies = c.Copies()
	}
	stream, err = c.JS.CreateStream(ctx, jetstream.StreamConfig{
		Name: string(name), Description: "llfeed entries", Subjects: []string{name.Subject("", "", "", "")},
		Storage: jetstream.FileStorage, Replicas: copies, AllowAtomicPublish: true,
	})
	if err != nil {
		return nil, fmt.Errorf("cannot make stream %s with --replicas %d: %w", name, copies, c.Explain(err))
	}
	return stream, nil
}

// Token escapes a name, so that it is one token of a subject or a key and no wildcard.
func Token(name string) string {
	var token strings.Builder
	for _, b := range []byte(name) {
		isLetter := 'a' <= b|0x20 && b|0x20 <= 'z'
		isDigit := '0' <= b && b <= '9'
		if isLetter || isDigit || b == '_' || b == '-' {
			token.WriteByte(b)
		} else {
			fmt.Fprintf(&token, "=%02X", b)
		}
	}
	return token.String()
}
