package broker

import (
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"strings"
	"syscall"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/netfault"
)

// The codes of JetStream's errors that a publisher acts on.
const (
	CodeWrongLast       jetstream.ErrorCode = 10071
	CodeStoreFailed     jetstream.ErrorCode = 10077
	CodeBatchIncomplete jetstream.ErrorCode = 10176
	CodeBatchTooLarge   jetstream.ErrorCode = 10199
)

// refusals are the errors of JetStream that only an administrator can cure. None is
// EINVAL, after which systemd would not start a sink again once that has been done.
var refusals = map[jetstream.ErrorCode]syscall.Errno{
	10027: syscall.EDQUOT,          // the account has all the streams that it may
	10039: syscall.EPROTONOSUPPORT, // the account has no JetStream
	10052: syscall.EOPNOTSUPP,      // the stream's configuration is refused
	10054: syscall.EMSGSIZE,        // a message is over the stream's limit
	10060: syscall.EEXIST,          // another stream has the subject
	10065: syscall.EEXIST,          // the subjects overlap another stream's
	10074: syscall.EOPNOTSUPP,      // a single server cannot hold several copies
	10109: syscall.EROFS,           // the stream is sealed
	10113: syscall.EDQUOT,          // the account's streams must have a size limit
	10120: syscall.EDQUOT,          // the account has no allowance for that many copies
	10122: syscall.EDQUOT,          // the stream is over the account's size limit
}

// isTemporary reports whether an error of JetStream comes from an election, a restart, load
// or a race, all of which end by themselves.
func isTemporary(api *jetstream.APIError) bool {
	switch api.ErrorCode {
	case 10009, 10118, 10164, CodeWrongLast, CodeBatchIncomplete: // No leader; offline; two races; a lost message.
		return true
	case 10023, 10076, CodeStoreFailed: // These claim to pass, but are a full disk or stream, or no JetStream.
		return false
	}
	return api.Code == http.StatusServiceUnavailable || api.Code == http.StatusTooManyRequests
}

type maybeTemporaryError struct{ error }

func (e maybeTemporaryError) Unwrap() error { return e.error }

// IsMaybeTemporary reports whether an ENOTCONN from Explain is the refusal of a broker that is
// up, which may also be for good.
func IsMaybeTemporary(err error) bool {
	_, marked := errors.AsType[maybeTemporaryError](err)
	return marked
}

// Explain is where an error of NATS becomes one of ours. It is ENOTCONN if time may cure it.
func (c *Conn) Explain(err error) error {
	if _, ours := errors.AsType[*format.Error](err); ours || err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	err = c.underlying(err)
	text := strings.TrimPrefix(err.Error(), "nats: ")
	failure := func(errno syscall.Errno, text string) error {
		return format.Errorf(errno, "broker %s: %s", c.name, format.QuoteLine(text))
	}
	api, isAPI := errors.AsType[*jetstream.APIError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case isDenial(err), netfault.IsCertificate(err):
		return failure(syscall.EACCES, text)
	case notTLS, errors.Is(err, nats.ErrSecureConnWanted), errors.Is(err, nats.ErrNoInfoReceived):
		return failure(syscall.EPROTO, text)
	case errors.Is(err, nats.ErrMaxSubscriptionsExceeded):
		return failure(syscall.EDQUOT, text)
	case errors.Is(err, nats.ErrMaxPayload):
		return failure(syscall.EMSGSIZE, text)
	case errors.Is(err, nats.ErrNoResponders) && c.lacksJetStream && c.standalone:
		return failure(syscall.EPROTONOSUPPORT, "JetStream is not enabled")
	case errors.Is(err, nats.ErrNoResponders) && c.lacksJetStream: // Other servers of its cluster may have it.
		const text = "JetStream is not enabled on this server, and no other answers"
		return maybeTemporaryError{failure(syscall.ENOTCONN, text)}
	case errors.Is(err, nats.ErrNoResponders):
		return failure(syscall.ENOTCONN, "JetStream does not answer; it may be starting")
	case errors.Is(err, nats.ErrReconnectBufExceeded), errors.Is(err, nats.ErrConnectionClosed),
		errors.Is(err, nats.ErrConnectionReconnecting):
		return failure(syscall.ENOTCONN, "the connection was lost")
	case isTimeout(err):
		return failure(syscall.ENOTCONN, "no answer in time")
	case isAPI && refusals[api.ErrorCode] != 0:
		return failure(refusals[api.ErrorCode], api.Description)
	case isAPI && isTemporary(api):
		return failure(syscall.ENOTCONN, api.Description)
	case isAPI:
		return maybeTemporaryError{failure(syscall.ENOTCONN, api.Description)}
	case netfault.IsOutage(err), errors.Is(err, nats.ErrNoServers), isAtConnectionLimit(text):
		return failure(syscall.ENOTCONN, text)
	}
	return maybeTemporaryError{failure(syscall.ENOTCONN, text)}
}

// underlying finds the denial behind an error. A broker answers a forbidden request with
// silence, and revoked credentials by hanging up, and gives its reason separately.
func (c *Conn) underlying(err error) error {
	if c.Conn == nil {
		return err
	}
	last := c.LastError()
	refusedSilently := errors.Is(last, nats.ErrPermissionViolation) || errors.Is(last, nats.ErrMaxSubscriptionsExceeded)
	switch {
	case isTimeout(err) && c.IsConnected() && refusedSilently && !errors.Is(last, c.tolerated):
		return last
	case c.IsClosed() && isDenial(last) && !errors.Is(last, nats.ErrPermissionViolation):
		return last
	}
	return err
}

// TolerateDenial says that what has been forbidden so far was not needed, so that Explain
// does not blame it for a later failure.
func (c *Conn) TolerateDenial() {
	_ = c.FlushTimeout(Timeout) // The broker's complaint comes before its answer to this.
	c.tolerated = c.LastError()
}

func isDenial(err error) bool {
	for _, denial := range []error{
		nats.ErrAuthorization, nats.ErrAuthExpired, nats.ErrAuthRevoked, nats.ErrAccountAuthExpired,
		nats.ErrPermissionViolation, nats.ErrNkeysNotSupported,
	} {
		if errors.Is(err, denial) {
			return true
		}
	}
	return false
}

func isTimeout(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrTimeout)
}

// isAtConnectionLimit reports whether the broker has all the connections that it takes. While
// connecting, the library passes that on only as the protocol's text.
func isAtConnectionLimit(text string) bool {
	text = strings.ToLower(text)
	return text == nats.MAX_CONNECTIONS_ERR || text == nats.MAX_ACCOUNT_CONNECTIONS_ERR
}
