package wire

import (
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	// MessageSize is the size to which a message is filled.
	MessageSize = 1 << 20
	// MaxMessage is the largest message that is accepted. One file's xattrs can be large.
	MaxMessage = 16 << 20
	// ItemSize is about what a file, a name or a chunk takes in a message, beside its bytes.
	ItemSize = 96

	// maxText is how much of a peer's text is shown.
	maxText = 2000
)

// Stream carries the messages of batches, in order. After an error it carries no more.
type Stream interface {
	Send(*rpc.PeerMessage) error
	Next() (*rpc.PeerMessage, error)
}

// ErrOutOfOrder is the Violation of a message that the protocol does not allow at that point.
var ErrOutOfOrder = Violation("a message is out of order")

// Violation returns the error for a peer that has broken the protocol.
func Violation(what string) error {
	return format.Errorf(syscall.EPROTO, "the other side has broken the protocol: %s", what)
}

// Expect returns the body of the next message, which must be of the kind that get returns.
func Expect[Body any](stream Stream, get func(*rpc.PeerMessage) *Body) (*Body, error) {
	m, err := stream.Next()
	if err != nil {
		return nil, err
	}
	body := get(m)
	if body == nil {
		return nil, ErrOutOfOrder
	}
	return body, nil
}

// Printable makes a peer's text safe to show, as one line of limited length.
func Printable(text string) string {
	return format.QuoteLine(text[:min(len(text), maxText)])
}
