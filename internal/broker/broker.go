// Package broker is what all users of NATS share: the connection, the names of streams and
// subjects, and the translation of errors. The sink, feedcat and clusters use it.
//
// No error or name that it returns holds a credential. Nothing is buffered while there is no
// connection, so what has failed is never sent later. An error is ENOTCONN if time may cure it.
package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/netfault"
)

// Timeout bounds each request. An election takes several seconds, and is waited out by trying again.
const Timeout = 5 * time.Second

// The least version of the broker: 2.12 has atomic batches, and 2.14 can reset a consumer.
const leastMajor, leastMinor = 2, 14

// Conn is a connection, which reconnects by itself.
type Conn struct {
	*nats.Conn
	JS   jetstream.JetStream
	name string
	// What the first server said of itself.
	lacksJetStream, standalone bool
	tolerated                  error // see TolerateDenial
}

// Connect reaches one of the brokers. client names this program to its administrators.
func Connect(ctx context.Context, o *Options, client string) (*Conn, error) {
	type outcome struct {
		conn *Conn
		err  error
	}
	done := make(chan outcome)
	go func() { // NATS takes no context here, and gives each server its Timeout.
		conn, err := connect(o, client)
		select {
		case done <- outcome{conn: conn, err: err}:
		case <-ctx.Done():
			if err == nil {
				conn.Close()
			}
		}
	}()
	select {
	case result := <-done:
		return result.conn, result.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func connect(o *Options, client string) (*Conn, error) {
	c := &Conn{name: o.String()}
	all, err := o.options()
	if err != nil { // The files were good at the start, and may be so again at the next.
		return nil, format.Errorf(syscall.EACCES, "%v", err)
	}
	all.Name = client
	c.Conn, err = all.Connect()
	if errors.Is(err, io.EOF) || errors.Is(err, os.ErrDeadlineExceeded) {
		err = c.connectTLSFirst(all, err)
	}
	if err != nil {
		return nil, c.Explain(err)
	}
	hasJetStream, _ := c.ConnectedServerJetStream()
	c.lacksJetStream = !hasJetStream && c.IsConnected()
	c.standalone = c.ConnectedClusterName() == ""
	if version := c.ConnectedServerVersion(); isTooOld(version) {
		c.Close()
		return nil, format.Errorf(syscall.EPROTONOSUPPORT, "broker %s runs NATS %s; llfeed needs %d.%d or later",
			c.name, format.Quote(version), leastMajor, leastMinor)
	}
	if c.JS, err = jetstream.New(c.Conn, jetstream.WithDefaultTimeout(Timeout)); err != nil {
		c.Close()
		return nil, c.Explain(err)
	}
	return c, nil
}

// isTooOld reports false for a version that it cannot read.
func isTooOld(version string) bool {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return false
	}
	return major < leastMajor || major == leastMajor && minor < leastMinor
}

// connectTLSFirst tries a broker that has sent no greeting once more. With handshake_first
// it waits for the client to begin TLS. Unless that is so, the first failure stands.
func (c *Conn) connectTLSFirst(all nats.Options, silence error) (err error) {
	if !all.Secure && !strings.Contains(c.name, "tls://") {
		return silence
	}
	all.TLSHandshakeFirst = true
	c.Conn, err = all.Connect()
	if err == nil || isDenial(err) || netfault.IsCertificate(err) {
		return err
	}
	return silence
}

// Copies returns how many servers are to hold what llfeed makes, unless it is told.
func (c *Conn) Copies() int {
	if c.ConnectedClusterName() != "" {
		return 3
	}
	return 1
}
