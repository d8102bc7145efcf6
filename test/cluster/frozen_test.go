package cluster

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/test/harness"
)

var freeze = flag.Bool("freeze", false, "write the fixture of the current formats anew; never after their release")

// A fixture is a whole disk, because undo and replicas go by FIDs, which a copy would lose.
func TestFrozenDisksOpen(t *testing.T) {
	t.Parallel()
	current := fmt.Sprintf("testdata/state-%d-log-%d.ext4.gz", store.Version, llog.Version)
	if *freeze {
		writeDisk(t, current)
	}
	fixtures, err := filepath.Glob("testdata/state-*")
	if harness.Check(t, err); !slices.Contains(fixtures, current) {
		t.Error("the current formats have no fixture; run this test with -freeze")
	}
	for _, fixture := range fixtures {
		t.Run(filepath.Base(fixture), func(t *testing.T) { openDisk(t, fixture) })
	}
}

func masterAndHolder(t *testing.T, fs *harness.FS) (b *brokers, master, holder *harness.Volume) {
	b = newBrokers(t, 1, "")
	master = harness.New(t, harness.Options{Name: "master", FS: fs, Flags: []string{"--max-log", "1M", "--cluster", b.url(), "--listen", "127.0.0.1:0"}})
	return b, master, harness.New(t, harness.Options{Name: "holder", FS: fs, Flags: []string{"--max-log", "1M"}})
}

func openDisk(t *testing.T, fixture string) {
	fs := harness.NewFS(t, harness.Ext4, 0)
	b, master, holder := masterAndHolder(t, fs)
	fs.Unmount()
	harness.Check(t, os.Remove(fs.Image)) // The loop device may not have let go of it yet.
	harness.Run(t, exec.Command("sh", "-c", `gzip -dc "$0" | dd of="$1" bs=64K conv=sparse status=none`, fixture, fs.Image)).OK()
	fs.Mount()
	master.Start()
	hasFeed(t, join(t, b, "new"), "audit", true)
	harness.Equal(t, "the shared feed's first entry", filepath.Base(master.Drain("audit")[0].Path), "kept")

	if made := time.Unix(holder.Stat("unsent").Ctim.Sec, 0); made.After(time.Now()) {
		t.Logf("undo and permits judge by ctime, and the clock is behind the fixture's of %v", made)
		return
	}
	address, err := master.Client().ReplicaAddress(harness.Context(t))
	harness.Check(t, err)
	holder.Flags = append(holder.Flags, "--master", address)
	holder.Start()
	harness.WaitFor(t, "the holder's work", func() bool { return sh(master, "cat unsent 2>&1 || true") == "offline" })
	holder.Lfs("permit", "release", "--if-exists").OK()
	master.Lfs("rollback", "--to", "before", "--yes").OK()
	holder.Lfs("replica", "wait").OK()
	harness.Equal(t, "the tree at the mark", sh(holder, "grep -r . | sort"), "d/removed:two\nkept:one")
}

func writeDisk(t *testing.T, fixture string) {
	fs := harness.NewFS(t, harness.Ext4, 256<<20)
	_, master, holder := masterAndHolder(t, fs)
	master.Start()
	master.NewFeed(format.Global, "--name", "audit", "--mask", "create", "--all-servers")
	master.Lfs("undo", "on", format.Global, "--keep", "36500d").OK()
	sh(master, "echo one >kept; mkdir d; echo two >d/removed")
	master.Lfs("epoch", "mark", "before").OK()
	sh(master, "echo changed >kept; rm -r d")
	token := holder.Outside + "/token"
	harness.Check(t, os.WriteFile(token, []byte(master.Lfs("replica", "add", "r", "--fileset", format.Global, "--writable").OK().Stdout), 0o600))
	holder.Flags = append(holder.Flags, "--join", token)
	holder.Start()
	holder.Lfs("permit", "take", "--for", "5s").OK()
	master.Stop()
	holder.Write("unsent", "offline")
	holder.Stop()
	fs.Unmount()
	harness.Check(t, os.MkdirAll(filepath.Dir(fixture), 0o755))
	harness.Run(t, exec.Command("sh", "-c", `gzip -9n <"$0" >"$1"`, fs.Image, fixture)).OK()
}
