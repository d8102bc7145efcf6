package broker

import (
	"cmp"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/llfeed/llfeed/format"
)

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
	o.User = os.Getenv("NATS_USER")
	o.Password = os.Getenv("NATS_PASSWORD")
	for variable, path := range map[string]*string{
		"NATS_CREDS": &o.Creds, "NATS_NKEY": &o.NKey,
		"NATS_CERT": &o.TLSCert, "NATS_KEY": &o.TLSKey, "NATS_CA": &o.TLSCA,
	} {
		*path = cmp.Or(*path, os.Getenv(variable))
		if *path == "" {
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

// Files returns the files that are read at each connection.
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
		text = strings.TrimSpace(text)
		if !strings.Contains(text, "://") {
			text = "nats://" + text
		}
		u, err := url.Parse(text)
		if err != nil || !isBrokerURL(u) {
			return nil, format.Errorf(syscall.EINVAL, "bad broker URL: want nats://HOST:PORT, or several split by commas")
		}
		names = append(names, u.Scheme+"://"+u.Host)
	}
	return names, nil
}

func isBrokerURL(u *url.URL) bool {
	knownScheme := slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme)
	// An unescaped /, ? or # in a password pushes the @ here, and the password's start into the host.
	spillsPassword := strings.Contains(u.Path+u.RawQuery+u.Fragment, "@")
	return knownScheme && u.Hostname() != "" && !spillsPassword
}

// String names the broker, with no credentials.
func (o *Options) String() string {
	names, _ := o.servers() // Complete has reported a bad URL.
	return strings.Join(names, ",")
}

func (o *Options) options() (nats.Options, error) {
	all := nats.GetDefaultOptions()
	all.MaxReconnect = -1
	all.ReconnectWait = 250 * time.Millisecond
	all.ReconnectBufSize = -1 // What is sent with no connection must fail at once, and not be sent later.
	all.PingInterval = Timeout
	all.Timeout = Timeout
	all.FlusherTimeout = 2 * Timeout
	for text := range strings.SplitSeq(o.URL, ",") {
		all.Servers = append(all.Servers, strings.TrimSpace(text))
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
