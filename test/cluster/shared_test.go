package cluster

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func join(t testing.TB, b *brokers, name string, flags ...string) *harness.Volume {
	t.Helper()
	return harness.Start(t, harness.Options{Name: name, Flags: append(flags, "--cluster", b.url())})
}

func hasFeed(t testing.TB, v *harness.Volume, name string, want bool) {
	t.Helper()
	harness.WaitFor(t, fmt.Sprintf("%s having feed %s to be %v", v.Name, name, want), func() bool {
		return slices.ContainsFunc(v.Status().Feeds, func(f llapi.FeedInfo) bool { return f.Name == name }) == want
	})
}

func hasFileset(t testing.TB, v *harness.Volume, name string, want bool) {
	t.Helper()
	harness.WaitFor(t, fmt.Sprintf("%s having fileset %s to be %v", v.Name, name, want), func() bool {
		_, err := v.Client().FilesetInfo(harness.Context(t), name)
		return (err == nil) == want
	})
}

func complains(t testing.TB, v *harness.Volume, text string) {
	t.Helper()
	harness.WaitFor(t, "status to say "+text, func() bool { return strings.Contains(strings.Join(v.Status().Problems, "\n"), text) })
}

func content(t testing.TB, v *harness.Volume) {
	t.Helper()
	harness.WaitFor(t, v.Name+" to have no problems", func() bool { return len(v.Status().Problems) == 0 })
}

func TestDefinitionsAreSharedAndMembersAreNot(t *testing.T) {
	t.Parallel()
	b := newBrokers(t, 1, "")
	one, two := join(t, b, "one", "--admin-group", fmt.Sprint(harness.Alice.GID)), join(t, b, "two")
	one.Mkdir("in")
	two.Mkdir("in", "there")
	one.NewFileset("my.set", "in")
	everywhere := []string{"feed", "new", "my.set", "--name", "audit", "--mask", "create", "--exclude", "*.tmp", "--all-servers"}
	one.RunAs(harness.Alice, "lfs", everywhere...).Fails(syscall.EPERM, "only root")
	one.Lfs(append(everywhere, "--owner", "1")...).Fails(syscall.EINVAL, "no --owner")
	one.Lfs(everywhere...).OK()
	hasFeed(t, two, "audit", true)
	two.Lfs(everywhere...).Fails(syscall.EEXIST, "on all servers")
	two.Lfs("fileset", "new", "my.set").Fails(syscall.EEXIST, "already exists")
	two.Lfs("fileset", "add", "my.set", two.Path("there")).OK()
	one.Touch("in/f", "in/f.tmp")
	two.Touch("in/f", "there/f", "there/f.tmp")
	two.Expect("audit", "create there/f")

	late := harness.Start(t, harness.Options{Name: "late", Mode: harness.Watch})
	late.NewFileset("its-own")
	late.Lfs("status", "--cluster").Fails(syscall.EDESTADDRREQ, "--cluster")
	late.Flags = []string{"--cluster", b.url()}
	late.Restart()
	harness.Equal(t, "whether a later volume has the feed", late.FeedInfo("audit").AllServers, true)
	hasFileset(t, one, "its-own", true)

	harness.WaitFor(t, "the backlogs to be listed", func() bool {
		var rows []string
		for _, line := range two.Lfs("status", "--cluster", "--check").OK().Lines() {
			rows = append(rows, strings.Join(strings.Split(line, "\t")[1:5], " "))
		}
		return slices.Equal(rows, []string{"late up 1 0", "one up 1 1", "two up 1 0"})
	})

	two.Lfs("feed", "destroy", "audit").Fails(syscall.EBUSY, "--all-servers")
	two.Lfs("fileset", "destroy", "my.set").Fails(syscall.EBUSY, "feed audit on all servers")
	late.NewFeed("my.set", "--name", "local")
	late.Stop()
	two.Lfs("feed", "destroy", "audit", "--all-servers").OK()
	hasFeed(t, one, "audit", false)
	two.Lfs("fileset", "destroy", "my.set").Fails(syscall.EBUSY, "volume late", "stopped")
	two.Lfs("cluster", "forget", "one").Fails(syscall.EBUSY, "is up")
	two.Lfs("cluster", "forget", "late").OK()
	two.Lfs("fileset", "destroy", "my.set").OK()
	hasFileset(t, one, "my.set", false)

	late.Start() // It still uses the fileset, which therefore comes back.
	hasFeed(t, late, "audit", false)
	hasFeed(t, late, "local", true)
	hasFileset(t, two, "my.set", true)
}

func TestRecordingGoesOnWithoutTheBroker(t *testing.T) {
	t.Parallel()
	b := newBrokers(t, 1, "")
	v := join(t, b, "one")
	v.Mkdir("in", "more")
	v.NewFileset("set", "in")
	v.NewFileset("unused")
	v.NewFeed("set", "--name", "audit", "--mask", "create", "--all-servers")
	kill(b.servers[0])
	v.Crash()
	complains(t, v, "recording goes on")
	for _, change := range [][]string{
		{"fileset", "new", "other"}, {"fileset", "destroy", "unused"}, {"feed", "new", "set", "--all-servers"},
		{"feed", "destroy", "audit", "--all-servers"}, {"status", "--cluster"},
	} {
		v.Lfs(change...).Fails(syscall.ENOTCONN, "broker")
	}
	v.Lfs("fileset", "new", "set", v.Path("more"), "--if-not-exists").OK()
	local := v.NewFeed("set", "--mask", "create")
	v.Touch("in/f", "more/f")
	v.Expect("audit", "create in/f", "create more/f")
	v.Expect(local, "create in/f", "create more/f")

	// A broker that has lost everything gets the definitions back.
	b.dir.Shell(harness.Root, `rm -r "$1"`, b.hosts[0]).OK()
	b.start(0)
	content(t, v)
	hasFeed(t, join(t, b, "two"), "audit", true)
	b.with(func(ctx context.Context, js jetstream.JetStream) error { return js.DeleteKeyValue(ctx, "lfs") })
	v.Lfs("fileset", "add", "unused", v.Path("in")).OK()
	hasFeed(t, join(t, b, "three"), "audit", true)
	harness.Equal(t, "the feed's numbers", v.FeedInfo("audit").LastSeq, 2)
}

func TestAnOlderBucketDestroysNothing(t *testing.T) {
	t.Parallel()
	b := newBrokers(t, 1, "")
	v := join(t, b, "one")
	saved := func(key string) (value string) {
		b.with(func(ctx context.Context, js jetstream.JetStream) error {
			bucket, err := js.KeyValue(ctx, "lfs")
			if err != nil {
				return err
			}
			entry, err := bucket.Get(ctx, key)
			if err == nil {
				value = string(entry.Value())
			}
			return err
		})
		return value
	}
	define := func() {
		v.NewFileset("set", "in")
		v.NewFileset("unused", "in")
		v.NewFeed("set", "--name", "audit", "--mask", "create", "--all-servers")
	}
	v.Mkdir("in")
	define()
	first := saved("feed.audit")
	v.Lfs("feed", "destroy", "audit", "--all-servers").OK()
	v.Lfs("fileset", "destroy", "set").OK()
	v.Lfs("fileset", "destroy", "unused").OK()
	ended, unused := saved("feed.audit"), saved("fileset.unused")
	define()
	v.Touch("in/f")
	current := saved("feed.audit")
	for _, old := range []string{first, ended} {
		b.put("feed.audit", old)
		harness.WaitFor(t, "the bucket to be mended", func() bool { return saved("feed.audit") == current })
	}
	b.put("fileset.unused", unused)
	harness.WaitFor(t, "the fileset to be shared again", func() bool { return !strings.Contains(saved("fileset.unused"), "destroyed") })
	wantText(t, "the fileset", v.Lfs("fileset", "getinfo", "unused").OK().Stdout, v.Path("in"))

	// Nor does a new host's script, which finds the bucket empty.
	v.Stop()
	b.with(func(ctx context.Context, js jetstream.JetStream) error { return js.DeleteKeyValue(ctx, "lfs") })
	fresh := join(t, b, "fresh")
	fresh.NewFileset("set")
	fresh.NewFeed("set", "--name", "audit", "--mask", "create", "--all-servers")
	v.Start()
	content(t, v)
	harness.Equal(t, "the first entry", v.Drain("audit")[0].Path, v.Path("in/f"))
	fresh.Lfs("feed", "destroy", "audit", "--all-servers").OK()
	hasFeed(t, v, "audit", false)
}

func TestASharedFeedKeepsNoVolumeFromStarting(t *testing.T) {
	t.Parallel()
	b := newBrokers(t, 1, "")
	v := join(t, b, "one", "--audit-refusals")
	v.NewFeed(format.Global, "--name", "audit", "--mask", "create,err", "--all-servers")
	v.Flags = []string{"--cluster", b.url()}
	v.Restart()
	complains(t, v, "gets no refusals")
	v.Lfs("feed", "destroy", "audit", "--all-servers").OK()
	content(t, v)
}

func TestWritingTheBucketGivesNoAccess(t *testing.T) {
	t.Parallel()
	b := newBrokers(t, 1, "")
	v := join(t, b, "data")
	v.Mkdir("public", "private")
	v.NewFileset("public", "public")
	v.NewFeed("public", "--name", "published", "--mask", "create", "--all-servers")
	v.NewFeed(format.Global, "--name", "own", "--mask", "create")
	later := time.Now().Add(time.Minute).UnixMilli()
	feed := func(name, fileset string) string {
		return fmt.Sprintf(`{"name":%q,"id":"x","fileset":%q,"policy":{"mask":1},"owner":%d,"epoch":%d}`, name, fileset, harness.Alice.UID, later+1)
	}
	b.put("fileset.wide", fmt.Sprintf(`{"name":"wide","paths":[%q]}`, v.Dir))
	b.put("fileset.data", `{"name":"data"}`)
	b.put("feed.wide", feed("wide", "wide"))
	b.put("feed.alias", feed("alias", "data"))
	b.put("feed.own", fmt.Sprintf(`{"name":"own","id":"x","fileset":"GLOBAL","destroyed":true,"epoch":%d}`, later))
	b.put("feed.escape", feed("../escape", format.Global))
	b.put("feed.published", fmt.Sprintf(`{"name":"published","id":"x","fileset":"public","destroyed":true,"epoch":%d}`, later))
	hasFeed(t, v, "published", false)
	b.put("feed.published", feed("published", format.Global))
	b.put("feed.all", feed("all", format.Global))
	hasFeed(t, v, "all", true)
	for _, text := range []string{"volume's own name", "feed.escape", "must not get other files"} {
		complains(t, v, text)
	}
	v.Touch("private/secret")
	v.Expect("wide")
	v.Expect("own", "create private/secret")
	harness.Equal(t, "the feeds", len(v.Status().Feeds), 3)
	v.RunAs(harness.Alice, "feedcat", "all", "--drain").Fails(syscall.EPERM, "only root")
	harness.Equal(t, "the feed file's owner", v.Stat(".lustre/feed/all").Uid, 0)
}
