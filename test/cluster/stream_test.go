package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func startSink(t testing.TB, v *harness.Volume, b *brokers, feed string, flags ...string) *harness.Process {
	return harness.Spawn(t, v.Command("lfs", append([]string{"sink", "nats", feed, "--url", b.url(), "--volume", v.Name}, flags...)...))
}

func drained(t testing.TB, v *harness.Volume, feed string) {
	t.Helper()
	harness.WaitFor(t, "the feed to be acknowledged", func() bool {
		info := v.FeedInfo(feed)
		return !info.Rescanning && info.Pending() == 0
	})
}

type line struct {
	Seq        format.Seq
	Type, Path string
	FeedUUID   string `json:"feed_uuid"`
}

// byFeed fails the test unless each feed's lines count up from 1.
func byFeed(t testing.TB, lines []string) map[string][]line {
	t.Helper()
	feeds := map[string][]line{}
	for _, text := range lines {
		var l line
		harness.Check(t, json.Unmarshal([]byte(text), &l))
		if want := format.Seq(len(feeds[l.FeedUUID]) + 1); l.Seq != want {
			t.Fatalf("where entry %d of a feed belongs, the stream has %s", want, text)
		}
		feeds[l.FeedUUID] = append(feeds[l.FeedUUID], l)
	}
	return feeds
}

func TestThreeVolumesOnThreeBrokersThroughKills(t *testing.T) {
	t.Parallel()
	b := newBrokers(t, 3, "")
	var volumes []*harness.Volume
	var sinks []*harness.Process
	for i, mode := range []harness.Mode{harness.Mount, harness.Mount, harness.Watch} { // They have one name, as on three hosts.
		v := harness.Start(t, harness.Options{Mode: mode, Flags: []string{"--cluster", b.url()}})
		if volumes = append(volumes, v); i == 0 {
			harness.WaitFor(t, "the feed to be defined", func() bool {
				return v.Lfs("feed", "new", format.Global, "--name", "audit", "--mask", "create", "--abort-size", "0", "--all-servers", "--if-not-exists").Code == 0
			})
		}
		hasFeed(t, v, "audit", true)
		sinks = append(sinks, startSink(t, v, b, "audit"))
	}
	stop := make(chan struct{})
	var made [3]atomic.Int64
	var loads []<-chan []string
	for i, v := range volumes {
		loads = append(loads, harness.Go(func() (paths []string) {
			for n := 0; ; n++ {
				select {
				case <-stop:
					return paths
				case <-time.After(time.Millisecond): // It leaves the brokers some of the cores.
				}
				if path := v.Path(fmt.Sprint("f", n)); syscall.Mknod(path, syscall.S_IFREG, 0) == nil {
					paths = append(paths, path)
					made[i].Add(1)
				}
			}
		}))
	}
	b.stream()
	follower := harness.Spawn(t, volumes[0].Command("feedcat", "--url", b.url(), "--json", "--durable", "live"))
	flows := func() {
		for _, v := range volumes {
			from := v.FeedInfo("audit").LastSeq
			harness.WaitFor(t, "entries to be published", func() bool { return v.FeedInfo("audit").AckedSeq > from+100 })
		}
	}
	flows()
	leader := b.leader()
	kill(b.servers[leader])
	flows()
	kill(sinks[1])
	sinks[1] = startSink(t, volumes[1], b, "audit")
	b.start(leader)
	volumes[0].Crash()
	flows()
	close(stop)

	var total int
	var paths [][]string
	for i, v := range volumes {
		paths = append(paths, harness.Receive(t, "the load", loads[i]))
		drained(t, v, "audit")
		total += int(v.FeedInfo("audit").LastSeq)
	}
	harness.Equal(t, "the copies", b.stream().Config.Replicas, 3)
	harness.Equal(t, "the messages", int(b.stream().State.Msgs), total)
	harness.WaitFor(t, "the follower", func() bool { return strings.Count(follower.Stdout(), "\n") >= total })
	all := volumes[0].Feedcat("--url", b.url(), "--json", "--drain").OK().Stdout
	harness.Equal(t, "whether the follower got the same", follower.Stdout() == all, true)
	feeds := byFeed(t, strings.Split(strings.TrimSpace(all), "\n"))
	for i, v := range volumes {
		info, created := v.FeedInfo("audit"), map[string]int{}
		harness.Equal(t, "the entries of "+v.Dir, format.Seq(len(feeds[info.UUID])), info.LastSeq)
		for _, l := range feeds[info.UUID] {
			if l.Type == "create" {
				created[l.Path]++
			}
		}
		for _, path := range paths[i] {
			if created[path] != 1 {
				t.Fatalf("%s was created %d times", path, created[path])
			}
		}
	}
}

func TestASinkThatMissedItsAnswerRepeatsNothing(t *testing.T) {
	t.Parallel()
	b, v := newBrokers(t, 1, ""), harness.Start(t, harness.Options{})
	const window = 100 * time.Millisecond
	b.with(func(ctx context.Context, js jetstream.JetStream) error {
		_, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: "LFS", Subjects: []string{"lfs.>"}, AllowAtomicPublish: true, Duplicates: window})
		return err
	})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("first")
	sink := startSink(t, v, b, feed)
	drained(t, v, feed)

	// The broker stores a batch, but its sink is dead before the answer.
	b.servers[0].Signal(syscall.SIGSTOP)
	v.Touch("second")
	harness.WaitFor(t, "the batch to reach the broker's socket", func() bool {
		return regexp.MustCompile(`(?m)^[1-9]\d\d`).MatchString(v.RunAs(harness.Root, "ss", "-Htn", "state", "established", "src", b.hosts[0]).OK().Stdout)
	})
	sink.Signal(syscall.SIGSTOP)
	b.servers[0].Signal(syscall.SIGCONT)
	harness.WaitFor(t, "the duplicate window to pass", func() bool {
		state := b.stream().State
		return state.Msgs == 2 && time.Since(state.LastTime) > 5*window
	})
	kill(sink)
	harness.Equal(t, "what is unacknowledged", v.FeedInfo(feed).Pending(), 1)

	b.servers[0].Signal(syscall.SIGTERM)
	b.servers[0].Wait()
	v.Touch(harness.Numbered("f", 2500)...)
	sink = startSink(t, v, b, feed, "--drain")
	b.start(0)
	sink.Wait().OK()
	harness.Equal(t, "the entries", len(byFeed(t, v.Feedcat("--url", b.url(), "--json", "--drain").OK().Lines())[v.FeedInfo(feed).UUID]), 2502)
}

func TestACopiedVolumeLosesNoEntries(t *testing.T) {
	t.Parallel()
	b := newBrokers(t, 1, "")
	original := join(t, b, "original")
	feed := original.NewFeed(format.Global, "--mask", "create", "--abort-size", "0")
	original.Stop()
	copied := harness.New(t, harness.Options{Name: "copied", Flags: original.Flags})
	original.Shell(harness.Root, `cp -a . "$1"`, copied.Dir).OK()
	copied.Start()
	original.Start()
	copied.Touch(harness.Numbered("early", 10)...)
	original.Touch(harness.Numbered("f", 20)...)
	drain := func(v *harness.Volume) string { return startSink(t, v, b, feed, "--drain").Wait().OK().Stderr }
	drain(original)
	copied.Touch(harness.Numbered("late", 30)...)
	wantText(t, "the warning", drain(copied), "a copy of it")
	harness.Equal(t, "the messages", b.stream().State.Msgs, uint64(original.FeedInfo(feed).LastSeq+copied.FeedInfo(feed).LastSeq))
	harness.WaitFor(t, "status to tell of the copy", func() bool {
		return strings.Contains(fmt.Sprint(original.Status().Problems, copied.Status().Problems), "is a copy of this one")
	})
}

func TestAReaderThatIsBlockedKeepsItsConsumer(t *testing.T) {
	t.Parallel()
	b, v := newBrokers(t, 1, ""), harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create", "--abort-size", "0")
	v.Touch(harness.Numbered("f", 1000)...)
	startSink(t, v, b, feed, "--drain").Wait().OK()
	first := harness.Spawn(t, v.Script(`"$1" --url "$2" | { head -n 1; sleep 600; }`, harness.Built(t, "bin/feedcat"), b.url()))
	first.WaitForOutput("logid=1 ")
	v.Feedcat("--url", b.url(), "--drain").Fails(syscall.EBUSY, "has a reader")
}

func TestASinkOutlastsTheStreamsLimits(t *testing.T) {
	t.Parallel()
	b, v := newBrokers(t, 1, ""), harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create")
	startSink(t, v, b, feed)
	v.Touch("purged")
	drained(t, v, feed)
	b.with(func(ctx context.Context, js jetstream.JetStream) error {
		stream, err := js.Stream(ctx, "LFS")
		if err == nil {
			err = stream.Purge(ctx)
		}
		return err
	})
	v.Touch("kept")
	drained(t, v, feed)
	wantText(t, "the stream", v.Feedcat("--url", b.url(), "--drain").OK().Text(), "logid=2 ")
	harness.Equal(t, "its messages", b.stream().State.Msgs, 1)
}

func TestTheIntervalHoldsBackOnlyBatchesThatAreNotFull(t *testing.T) {
	t.Parallel()
	b, v := newBrokers(t, 1, ""), harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create")
	startSink(t, v, b, feed, "--interval", "1h")
	v.Touch("first")
	drained(t, v, feed)
	v.Touch(harness.Numbered("f", 1200)...)
	harness.WaitFor(t, "a full batch", func() bool { return v.FeedInfo(feed).AckedSeq > 1 })
	harness.Equal(t, "the messages", b.stream().State.Msgs, 1001)
}

func TestFeedcatReadsTheCombinedStream(t *testing.T) {
	t.Parallel()
	b, v := newBrokers(t, 1, ""), harness.Start(t, harness.Options{Name: "a.b *>"})
	read := func(args ...string) harness.Result { return v.Feedcat(append([]string{"--url", b.url()}, args...)...) }
	read("--drain").Fails(syscall.ENOENT, "no stream LFS")
	for _, name := range []string{"all", "dirs"} {
		v.NewFeed(format.Global, "--name", name, "--mask", map[string]string{"all": "replicate", "dirs": "create"}[name])
	}
	v.Mkdir("new\nline \x1b[2J\xff")
	v.Rename("new\nline \x1b[2J\xff", "$(x)")
	v.Chmod("$(x)", 0o700)
	local, text := v.Feedcat("all", "--json", "--drain", "--peek").OK().Lines(), v.Feedcat("all", "--drain", "--peek").OK().Lines()
	for _, name := range []string{"all", "dirs"} {
		startSink(t, v, b, name, "--drain").Wait().OK()
	}
	prefix, all, dirs := "lfs.a=2Eb=20=2A=3E.", v.FeedInfo("all").UUID, v.FeedInfo("dirs").UUID
	harness.WantLines(t, "the subjects", slices.Sorted(maps.Keys(b.stream().State.Subjects)),
		[]string{prefix + "all.attrib." + all, prefix + "all.create." + all, prefix + "all.rename." + all, prefix + "dirs.create." + dirs})

	for i, got := range read("--json", "--drain", "--peek", "all").OK().Lines() {
		wantText(t, "a line of JSON", got, strings.TrimSuffix(local[i], "}")+`,"host":`)
	}
	for i, got := range read("--drain", "--peek", v.Name+"/all", "all").OK().Lines() {
		harness.Equal(t, "a line of text", got, strings.Replace(text[i], " uid=root", ` uid=0 feed="a.b *>/all"`, 1))
	}
	harness.Equal(t, "the first two", len(read("--count", "2").OK().Lines()), 2)
	harness.Equal(t, "a peek at the rest", len(read("--drain", "--peek").OK().Lines()), 2)
	read("--drain", "dirs").Fails(syscall.EEXIST, "--durable")
	harness.Equal(t, "another consumer's", len(read("--drain", "--durable", "other", "dirs").OK().Lines()), 1)
	wantText(t, "a failed write", v.RunAs(harness.Root, "sh", "-c", `"$0" --url "$1" --drain >/dev/full`, harness.Built(t, "bin/feedcat"), b.url()).Stderr, "no space")

	b.with(func(ctx context.Context, js jetstream.JetStream) error {
		_, err := js.Publish(ctx, "lfs.x.y.z.w", []byte("{\"seq\":\x1b[2J"))
		return err
	})
	rest := read("--drain", "--json").OK()
	harness.Equal(t, "the rest", len(rest.Lines()), 2)
	wantText(t, "the complaint", rest.Stderr, "passing over message 5")
	harness.Equal(t, "what is left", read("--drain").OK().Stdout, "")

	follower := harness.Spawn(t, v.Command("feedcat", "--url", b.url()))
	v.Touch("live")
	startSink(t, v, b, "dirs", "--drain").Wait().OK()
	follower.WaitForOutput("/live")
	b.with(func(ctx context.Context, js jetstream.JetStream) error {
		c, err := js.Consumer(ctx, "LFS", "feedcat")
		if err == nil && c.CachedInfo().NumWaiting == 0 {
			return syscall.EAGAIN
		}
		return err
	})
	read("--drain").Fails(syscall.EBUSY, "has a reader")
	follower.Signal(syscall.SIGTERM)
	follower.Wait().OK()
}
