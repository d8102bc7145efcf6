// Package broker is what all users of NATS share: the connection, the names of streams and
// subjects, and the translation of errors.
package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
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

// Options say how to reach a broker. They are those of the nats command.
type Options struct {
	URL                    string // one or several, split by commas
	Creds, NKey            string
	TLSCert, TLSKey, TLSCA string
	User, Password         string
}

// Complete fills in what the environment has, makes the files' paths absolute, and
// refuses what cannot work.
func (o *Options) Complete() error {
	o.User, o.Password = os.Getenv("NATS_USER"), os.Getenv("NATS_PASSWORD")
	for variable, path := range map[string]*string{
		"NATS_CREDS": &o.Creds, "NATS_NKEY": &o.NKey, "NATS_CERT": &o.TLSCert, "NATS_KEY": &o.TLSKey, "NATS_CA": &o.TLSCA,
	} {
		if *path = cmp.Or(*path, os.Getenv(variable)); *path == "" {
			continue
		}
		_, err := os.ReadFile(*path)
		if err == nil {
			*path, err = filepath.Abs(*path)
		}
		if err != nil {
			return format.Errorf(format.ErrnoOf(err), "%s: %v", format.Quote(*path), format.ErrnoOf(err))
		}
	}
	if (o.TLSCert == "") != (o.TLSKey == "") {
		return format.Errorf(syscall.EINVAL, "--tlscert and --tlskey go together")
	}
	if _, err := o.servers(); err != nil {
		return err
	}
	_, err := o.options()
	return err
}

// Files returns those that are read at each connection.
func (o *Options) Files() (paths []string) {
	for _, path := range []string{o.Creds, o.NKey, o.TLSCert, o.TLSKey, o.TLSCA} {
		if path != "" {
			paths = append(paths, path)
		}
	}
	return paths
}

// servers returns the URLs without their credentials. Its error does not repeat them either.
func (o *Options) servers() (names []string, err error) {
	for text := range strings.SplitSeq(o.URL, ",") {
		if text = strings.TrimSpace(text); !strings.Contains(text, "://") {
			text = "nats://" + text
		}
		u, err := url.Parse(text)
		if err != nil || u.Hostname() == "" || (u.Scheme != "nats" && u.Scheme != "tls" && u.Scheme != "ws" && u.Scheme != "wss") ||
			strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return nil, format.Errorf(syscall.EINVAL, "bad broker URL: want nats://HOST:PORT, or several split by commas")
		}
		names = append(names, u.Scheme+"://"+u.Host)
	}
	return names, nil
}

// String names the broker, with no credentials.
func (o *Options) String() string {
	names, _ := o.servers() // Complete has told of that.
	return strings.Join(names, ",")
}

func (o *Options) options() (nats.Options, error) {
	all := nats.GetDefaultOptions()
	// What is sent with no connection must fail at once, and not be sent later.
	all.MaxReconnect, all.ReconnectWait, all.ReconnectBufSize, all.PingInterval = -1, 250*time.Millisecond, -1, Timeout
	all.Url, all.Timeout, all.FlusherTimeout = o.URL, Timeout, 2*Timeout
	for text := range strings.SplitSeq(o.URL, ",") {
		all.Url, all.Servers = "", append(all.Servers, strings.TrimSpace(text))
	}
	all.AsyncErrorCB = func(_ *nats.Conn, _ *nats.Subscription, err error) { slog.Debug("broker", "error", err) }
	var more []nats.Option
	var err error
	switch {
	case o.Creds != "":
		more = append(more, nats.UserCredentials(o.Creds))
	case o.NKey != "":
		var nkey nats.Option
		nkey, err = nats.NkeyOptionFromSeed(o.NKey)
		more = append(more, nkey)
	case o.Password != "":
		more = append(more, nats.UserInfo(o.User, o.Password))
	case o.User != "":
		more = append(more, nats.Token(o.User))
	}
	if o.TLSCert != "" {
		more = append(more, nats.ClientCert(o.TLSCert, o.TLSKey))
	}
	if o.TLSCA != "" {
		more = append(more, nats.RootCAs(o.TLSCA))
	}
	for i := 0; i < len(more) && err == nil; i++ {
		err = more[i](&all)
	}
	if err != nil {
		return all, format.Errorf(syscall.EINVAL, "bad credentials for the broker: %s", format.QuoteLine(err.Error()))
	}
	return all, nil
}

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
		case done <- outcome{conn, err}:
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
	var major, minor int
	version := c.ConnectedServerVersion()
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err == nil && (major < leastMajor || (major == leastMajor && minor < leastMinor)) {
		c.Close()
		return nil, format.Errorf(syscall.EPROTONOSUPPORT, "broker %s runs NATS %s; llfeed needs %d.%d or later", c.name, format.Quote(version), leastMajor, leastMinor)
	}
	if c.JS, err = jetstream.New(c.Conn, jetstream.WithDefaultTimeout(Timeout)); err != nil {
		c.Close()
		return nil, c.Explain(err)
	}
	return c, nil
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

// Token escapes a name, so that it is one token of a subject or a key and no wildcard.
func Token(name string) string {
	var token strings.Builder
	for _, b := range []byte(name) {
		if 'a' <= b|0x20 && b|0x20 <= 'z' || '0' <= b && b <= '9' || b == '_' || b == '-' {
			token.WriteByte(b)
		} else {
			fmt.Fprintf(&token, "=%02X", b)
		}
	}
	return token.String()
}
