package cluster

import (
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// reconfigure restarts a single broker with this configuration, after its address.
func (b *brokers) reconfigure(config string) {
	kill(b.servers[0])
	b.writeConfig(config)
	b.start(0)
}

func (b *brokers) writeConfig(config string) {
	config = strings.ReplaceAll(config, "JETSTREAM", fmt.Sprintf("jetstream { store_dir: %q }\n", b.dir.Path(b.hosts[0])))
	harness.Check(b.t, os.WriteFile(b.dir.Path(b.hosts[0]+".conf"), fmt.Appendf(nil, "listen: %s:%s\n%s\n", b.hosts[0], clientPort, config), 0o644))
}

// makeStream makes the stream LFS as the sink would, but for a change.
func (b *brokers) makeStream(change func(*jetstream.StreamConfig)) {
	b.with(func(ctx context.Context, js jetstream.JetStream) error {
		config := jetstream.StreamConfig{Name: "LFS", Subjects: []string{"lfs.>"}, AllowAtomicPublish: true}
		change(&config)
		_, err := js.CreateOrUpdateStream(ctx, config)
		return err
	})
}

// oldBroker greets as a server does that is too old to be built here.
func oldBroker(t *testing.T, greeting string) (url string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			defer conn.Close()
			fmt.Fprint(conn, greeting)
			_, _ = conn.Read(make([]byte, 4096)) // The client's CONNECT and PING.
			fmt.Fprint(conn, "PONG\r\n")
		}
	}()
	return "nats://" + listener.Addr().String()
}

func TestASinkExitsWithTheCauseOfALastingRefusal(t *testing.T) {
	t.Parallel()
	stream := func(change func(*jetstream.StreamConfig)) func(*brokers) []string {
		return func(b *brokers) []string {
			b.makeStream(change)
			return nil
		}
	}
	config := func(text string, flags ...string) func(*brokers) []string {
		return func(b *brokers) []string {
			selfSigned(t, b.dir, "broker", b.hosts[0])
			b.reconfigure(strings.ReplaceAll(text, "DIR", b.dir.Dir))
			return strings.Fields(strings.ReplaceAll(strings.Join(flags, " "), "DIR", b.dir.Dir))
		}
	}
	elsewhere := func(greeting string) func(*brokers) []string {
		return func(*brokers) []string { return []string{"--url", oldBroker(t, greeting)} }
	}
	const user, certificate = "user: lfs, password: hunter2", `cert_file: "DIR/broker.pem", key_file: "DIR/broker.key"`
	cases := []struct {
		errno   syscall.Errno
		says    string
		prepare func(*brokers) (flags []string)
	}{
		{syscall.ENOTCONN, "maximum messages exceeded; gave up after 20 s", stream(func(c *jetstream.StreamConfig) { c.MaxBytes, c.MaxMsgs, c.Discard = -1, 1, jetstream.DiscardNew })},
		{syscall.EEXIST, "subjects overlap", stream(func(c *jetstream.StreamConfig) { c.Name = "OTHER" })},
		{syscall.EOPNOTSUPP, "does not take the subject", stream(func(c *jetstream.StreamConfig) { c.Subjects = []string{"lfs.other.>"} })},
		{syscall.EOPNOTSUPP, "no_ack", stream(func(c *jetstream.StreamConfig) { c.NoAck = true })},
		{syscall.EMSGSIZE, "max_msg_size of stream LFS is 300", stream(func(c *jetstream.StreamConfig) { c.MaxMsgSize = 300 })},
		{syscall.EOPNOTSUPP, "--replicas 3", config("JETSTREAM", "--replicas 3")},
		{syscall.EMSGSIZE, "max_payload is 700", config("JETSTREAM max_payload: 700")},
		{syscall.EPROTONOSUPPORT, "JetStream is not enabled", config("")},
		{syscall.EPROTONOSUPPORT, "not enabled for account", config("JETSTREAM accounts { A: { users: [{" + user + "}] } }")},
		{syscall.EDQUOT, "max bytes", config("JETSTREAM accounts { A: { jetstream: { max_bytes_required: true }, users: [{" + user + "}] } }")},
		{syscall.EACCES, "Permissions Violation", config(`JETSTREAM authorization { users: [{` + user + `, permissions: { publish: { deny: "lfs.>" } }}] }`)},
		{syscall.EACCES, "Permissions Violation", config(`JETSTREAM authorization { users: [{` + user + `, permissions: { subscribe: { deny: ">" } }}] }`)},
		{syscall.EDQUOT, "maximum subscriptions", config("JETSTREAM max_subscriptions: 1")},
		{syscall.EPROTO, "secure connection not available", config("JETSTREAM", "--tlsca DIR/broker.pem")},
		{syscall.EACCES, "certificate", config("JETSTREAM tls { " + certificate + " }")},
		{syscall.EACCES, "certificate", config("JETSTREAM tls { "+certificate+`, ca_file: "DIR/broker.pem", verify: true }`, "--tlsca DIR/broker.pem")},
		{syscall.EPROTONOSUPPORT, "2.14 or later", elsewhere(`INFO {"version":"2.10.4","max_payload":1048576,"headers":true}` + "\r\n")},
		{syscall.EPROTO, "INFO not received", elsewhere("220 another service\r\n")},
	}

	// All run at once, as some take seconds to show. Each has a feed with --drain and one without.
	v := harness.Start(t, harness.Options{})
	feeds := make([]string, 2*len(cases)+1)
	for i := range feeds {
		feeds[i] = v.NewFeed(format.Global, "--mask", "create")
	}
	v.Touch("a", "b", "c")
	nowhere := harness.Spawn(t, v.Command("lfs", "sink", "nats", feeds[len(feeds)-1], "--drain", "--url", "nats://127.0.0.1:1"))
	var sinks []*harness.Process
	for i, c := range cases {
		b := newBrokers(t, 1, "")
		flags := append([]string{"--url", strings.Replace(b.url(), "//", "//lfs:hunter2@", 1)}, c.prepare(b)...)
		sinks = append(sinks, startSink(t, v, b, feeds[2*i], flags...), startSink(t, v, b, feeds[2*i+1], append(flags, "--drain")...))
	}
	for i, sink := range sinks {
		c, r := cases[i/2], sink.Wait()
		if r.Code != int(c.errno) || !strings.Contains(r.Stderr, c.says) || strings.Contains(r.Stderr, "hunter2") {
			t.Errorf("want status %d, %q and no password from %v", int(c.errno), c.says, r)
		}
		// The stream that is full has taken one entry.
		if pending := v.FeedInfo(feeds[i]).Pending(); pending < 2 || pending < 3 && i >= 2 {
			t.Errorf("only %d entries are still pending after %v", pending, r)
		}
	}
	if r := nowhere.Wait(); r.Code != int(syscall.ENOTCONN) || !strings.Contains(r.Stderr, "no servers available for connection; gave up") {
		t.Errorf("want a drain to give up on a wrong address: %v", r)
	}
}

func TestASinkAdaptsToTheBrokersLimits(t *testing.T) {
	t.Parallel()
	b, v := newBrokers(t, 1, "", "limits { batch { max_msgs: 7 } }"), harness.Start(t, harness.Options{})
	b.makeStream(func(c *jetstream.StreamConfig) { c.MaxMsgSize = 1500 })
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch(harness.Numbered("f", 100)...)
	v.Touch(strings.Repeat("\x01", 255), "last")

	r := startSink(t, v, b, feed, "--drain").Wait()
	harness.Equal(t, "the exit status", r.Code, int(syscall.EMSGSIZE))
	wantText(t, "the messages", r.Stderr, "going on with 7 at most")
	wantText(t, "the messages", r.Stderr, "entry 101 ")
	harness.Equal(t, "entries before the large one", b.stream().State.Msgs, 100)

	b.makeStream(func(*jetstream.StreamConfig) {})
	startSink(t, v, b, feed, "--drain").Wait().OK()
	harness.Equal(t, "the entries", len(byFeed(t, v.Feedcat("--url", b.url(), "--json", "--drain").OK().Lines())[v.FeedInfo(feed).UUID]), 102)
}

func TestASinkReachesABrokerThatWantsTLSFirst(t *testing.T) {
	t.Parallel()
	b, v := newBrokers(t, 1, ""), harness.Start(t, harness.Options{})
	selfSigned(t, b.dir, "broker", b.hosts[0])
	b.reconfigure(fmt.Sprintf("JETSTREAM tls { cert_file: %q, key_file: %q, handshake_first: true }", b.dir.Path("broker.pem"), b.dir.Path("broker.key")))
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("f")
	startSink(t, v, b, feed, "--drain", "--tlsca", b.dir.Path("broker.pem")).Wait().OK()
	harness.Equal(t, "pending entries", v.FeedInfo(feed).Pending(), 0)
}

func TestRevokedCredentialsEndASinkAndAReader(t *testing.T) {
	t.Parallel()
	b, v := newBrokers(t, 1, ""), harness.Start(t, harness.Options{})
	b.reconfigure("JETSTREAM authorization { users: [{user: lfs, password: hunter2}] }")
	url, feed := strings.Replace(b.url(), "//", "//lfs:hunter2@", 1), v.NewFeed(format.Global, "--mask", "create")
	sink := startSink(t, v, b, feed, "--url", url)
	v.Touch("before")
	drained(t, v, feed)
	reader := harness.Spawn(t, v.Command("feedcat", "--url", url))
	reader.WaitForOutput("before")

	b.writeConfig("JETSTREAM authorization { users: [{user: lfs, password: changed}] }")
	b.servers[0].Signal(syscall.SIGHUP)
	results := []harness.Result{reader.Wait()}
	v.Touch("after")
	for _, r := range append(results, sink.Wait()) {
		if r.Code != int(syscall.EACCES) || !strings.Contains(r.Stderr, "uthorization") || strings.Contains(r.Stderr, "hunter2") {
			t.Errorf("want EACCES, its cause and no password from %v", r)
		}
	}
	harness.Equal(t, "pending entries", v.FeedInfo(feed).Pending(), 1)
}
