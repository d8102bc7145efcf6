package cluster

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/test/harness"
)

const clientPort, routePort = "14222", "16222"

// brokers are NATS servers of the test's own. Each has an address on loopback to itself, so
// it finds its ports free when it starts again.
type brokers struct {
	t       testing.TB
	dir     harness.Tree
	hosts   []string
	servers []*harness.Process
}

// newBrokers starts them with some more lines of configuration, and settings of JetStream.
func newBrokers(t testing.TB, count int, config string, settings ...string) *brokers {
	b := &brokers{t: t, dir: harness.NewTree(t, harness.Scratch(t)), servers: make([]*harness.Process, count)}
	network := fmt.Sprintf("127.%d.%d.", 1+rand.IntN(250), rand.IntN(250))
	var routes []string
	for i := range count {
		b.hosts = append(b.hosts, fmt.Sprint(network, i+1))
		routes = append(routes, "nats://"+net.JoinHostPort(b.hosts[i], routePort))
	}
	for i, host := range b.hosts {
		text := fmt.Sprintf("server_name: n%d\nlisten: %s:%s\njetstream {\nstore_dir: %q\n%s\n}\n%s\n",
			i, host, clientPort, b.dir.Path(host), strings.Join(settings, "\n"), config)
		if count > 1 {
			text += fmt.Sprintf("cluster { name: test, listen: %s:%s, routes: [%s] }\n", host, routePort, strings.Join(routes, ", "))
		}
		b.dir.Write(host+".conf", text)
		b.start(i)
	}
	if config == "" {
		b.awaitReady()
	}
	return b
}

func (b *brokers) start(i int) {
	b.servers[i] = harness.Spawn(b.t, exec.Command(harness.Broker(b.t), "-c", b.dir.Path(b.hosts[i]+".conf")))
	harness.WaitFor(b.t, "the broker to listen", func() bool {
		if b.servers[i].Exited() {
			b.t.Fatal(b.servers[i].Wait())
		}
		conn, err := net.Dial("tcp", net.JoinHostPort(b.hosts[i], clientPort))
		return err == nil && conn.Close() == nil
	})
}

func kill(p *harness.Process) {
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

func (b *brokers) url() string {
	var urls []string
	for _, host := range b.hosts {
		urls = append(urls, "nats://"+net.JoinHostPort(host, clientPort))
	}
	return strings.Join(urls, ",")
}

// with calls use until that succeeds, each time on a new connection.
func (b *brokers) with(use func(context.Context, jetstream.JetStream) error) {
	b.t.Helper()
	var last error
	defer func() {
		if last != nil {
			b.t.Log(last)
		}
	}()
	harness.WaitFor(b.t, "JetStream", func() bool {
		conn, err := nats.Connect(b.url())
		if last = err; err != nil {
			return false
		}
		defer conn.Close()
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		js, err := jetstream.New(conn)
		if last = err; err == nil {
			last = use(ctx, js)
		}
		return last == nil
	})
}

// awaitReady returns once every broker can hold a stream.
func (b *brokers) awaitReady() {
	b.with(func(ctx context.Context, js jetstream.JetStream) error {
		if _, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: "probe", Storage: jetstream.MemoryStorage, Replicas: len(b.hosts)}); err != nil {
			return err
		}
		return js.DeleteStream(ctx, "probe")
	})
}

func (b *brokers) stream() (info *jetstream.StreamInfo) {
	b.t.Helper()
	b.with(func(ctx context.Context, js jetstream.JetStream) error {
		stream, err := js.Stream(ctx, "LFS")
		if err == nil {
			info, err = stream.Info(ctx, jetstream.WithSubjectFilter(">"))
		}
		return err
	})
	return info
}

func (b *brokers) leader() (i int) {
	b.t.Helper()
	harness.WaitFor(b.t, "a leader", func() bool {
		_, err := fmt.Sscanf(b.stream().Cluster.Leader, "n%d", &i)
		return err == nil
	})
	return i
}

func (b *brokers) put(key, value string) {
	b.t.Helper()
	b.with(func(ctx context.Context, js jetstream.JetStream) error {
		bucket, err := js.KeyValue(ctx, "lfs")
		if err == nil {
			_, err = bucket.PutString(ctx, key, value)
		}
		return err
	})
}

func wantText(t testing.TB, what, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Errorf("%s: %q lacks %q", what, got, part)
	}
}
