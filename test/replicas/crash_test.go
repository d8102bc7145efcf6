package replicas

import (
	"os"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

// A batch of longChange gives its names first, of which there are thousands.
const (
	beforeLongChange = "mkdir d; echo one >changed; echo one >gone; echo one >moved; sync -f ."
	longChange       = "mkdir many; (cd many; mkdir {1..2000}; touch {1..2000}/f); echo two >>changed; rm gone; mv moved d"
)

// halfApplied returns as soon as a batch of longChange has begun to change a directory.
func halfApplied(t *testing.T, dir string) {
	t.Helper()
	for began := time.Now(); time.Since(began) < harness.Patience; {
		if _, err := os.Lstat(dir + "/many/1"); err == nil {
			return
		}
	}
	t.Fatal("no batch came")
}

func TestAKillTakesABatchBack(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"replica", "replica with a feed", "master"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, r := pair(t, beforeLongChange, "--writable")
			sender, receiver := m, r
			if name == "master" {
				r.take("--for", "1h")
				sender, receiver = r, m
			}
			var feed string
			if name != "replica" { // Without one, new files take a shorter way.
				feed = receiver.NewFeed(format.Global, "--mask", "replicate")
			}
			before := receiver.under.DescribeAll(".")
			r.pause()
			sender.sh(longChange)
			r.wire.reconnect()
			halfApplied(t, receiver.under.Dir)
			receiver.kill()
			r.wire.cut()
			_, err := os.Lstat(receiver.under.Path("gone"))
			receiver.start()
			if err != nil { // On a busy machine the kill may come late.
				var past history
				past.note(before)
				past.note(sender.under.DescribeAll("."))
				past.want(t, "the receiver", receiver.shown("."))
				return
			}
			harness.WantLines(t, "after the kill", receiver.shown("."), before)
			if feed != "" {
				entries := receiver.Drain(feed)
				if last := entries[len(entries)-1]; last.Flags&format.FlagRollback == 0 {
					t.Errorf("the feed ends with %s", receiver.Brief(last))
				}
			}
			r.wire.reconnect()
			r.matches("after the next batch")
		})
	}
}

func TestAPowerFailureLeavesAnEpoch(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{harness.Ext4, harness.XFS} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			m := newMaster(t, harness.Options{}, beforeLongChange)
			// With --backing the test needs no descriptor that would keep the disk mounted.
			opts := on(t, kind)
			opts.Backing = true
			r := m.replica("copy", format.Global, opts)
			var past history
			past.note(m.under.DescribeAll("."))
			r.pause()
			m.sh(longChange)
			past.note(m.under.DescribeAll("."))
			r.wire.reconnect()
			halfApplied(t, r.BackingDir)
			r.Kill()
			r.wire.cut()
			harness.NewTree(t, r.BackingDir).Shell(root, "sync .").OK() // Or the disk would seldom have half a batch.
			harness.FailDisk(t, r.FS)
			harness.Reboot(t, r.Volume, r.FS)
			r.start()
			past.want(t, "the replica", trees.Of(t, r.Tree).DescribeAll("."))
			r.wire.reconnect()
			m.Write("changed", "three\n")
			r.matches("after the next batch")
		})
	}
}

func TestAMasterThatLosesPowerIsFollowedBack(t *testing.T) {
	t.Parallel()
	opts := on(t, harness.Ext4)
	opts.Backing = true
	m := newMaster(t, opts, "")
	m.sh(beforeLongChange + "; sync -f " + m.BackingDir)
	r := m.replica("copy", format.Global, harness.Options{})
	m.sh(fill("unsynced", 2) + "echo two >>changed")
	r.wait()
	m.lead("")
	harness.CutPower(t, m.Volume, m.FS)
	harness.Reboot(t, m.Volume, m.FS)
	m.start()
	r.matches("the replica")
}
