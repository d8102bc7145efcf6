package cluster

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

// twoVolumes share a host. Each has a feed called all.
func twoVolumes(t *testing.T, first, second harness.Options) (from, to *harness.Volume) {
	first.Name, second.Name = "from", "to"
	from = harness.New(t, first)
	second.Beside = from
	to = harness.New(t, second)
	from.Beside = to
	for _, v := range []*harness.Volume{from, to} {
		v.Start()
		v.NewFeed(format.Global, "--name", "all", "--mask", "replicate")
	}
	return from, to
}

func sh(v *harness.Volume, script string) string { return v.Shell(harness.Root, script).OK().Text() }

func on(t *testing.T, kind string) harness.Options {
	return harness.Options{FS: harness.NewFS(t, kind, 0)}
}

func TestAMoveIsOneLinkedRename(t *testing.T) {
	t.Parallel()
	from, to := twoVolumes(t, on(t, harness.Ext4), on(t, harness.XFS))
	sh(from, "truncate -s 9M f; head -c 3000000 /dev/urandom >>f; chown 12:34 f; chmod 4750 f; setfacl -m u:99:r f; touch -d 2001-02-03 f")
	sh(to, "mkdir d; echo old >d/f")
	want, old := trees.Of(t, from.Tree).Describe(trees.File{Name: "f"}), to.FID("d/f")
	deletions, creations := from.NewFeed(format.Global, "--mask", "delete"), to.NewFeed(format.Global, "--mask", "create")
	for _, v := range []*harness.Volume{from, to} {
		v.Drain("all")
		v.Lfs("undo", "on", format.Global).OK()
		v.Lfs("epoch", "mark", "m").OK()
	}
	from.Lfs("mv", "-n", from.Path("f"), to.Path("d")).Fails(syscall.EEXIST, "d/f")
	from.Lfs("mv", from.Path("f"), to.Path("d")).OK()
	harness.Equal(t, "the file", trees.Of(t, to.Tree).Describe(trees.File{Name: "d/f"}), want)
	harness.Equal(t, "whether its hole is kept", to.Stat("d/f").Blocks*512 < 4<<20, true)
	harness.WantLines(t, "the source", from.Names(), nil)

	left, came := from.Drain("all"), to.Drain("all")
	if len(left) != 1 || len(came) != 1 {
		t.Fatalf("the entries are %v and %v", from.Briefs(left), to.Briefs(came))
	}
	out, in := left[0], came[0]
	for _, e := range []format.Entry{out, in} {
		if e.Type != format.TypeRename || e.OldPath != from.Path("f") || e.Path != to.Path("d/f") || e.Cookie != out.Cookie || e.Cookie == 0 || e.Caller.Comm != "lfs" {
			t.Errorf("an entry is %+v", e)
		}
	}
	if out.Flags&format.FlagMovedOut == 0 || in.Flags&format.FlagMovedIn == 0 || in.Other != old || in.FID != to.FID("d/f") || in.Epoch <= out.Epoch {
		t.Errorf("the entries are %+v and %+v", out, in)
	}
	harness.Equal(t, "the cookie of a deletion", from.Drain(deletions)[0].Cookie, out.Cookie)
	harness.Equal(t, "the cookie of a creation", to.Drain(creations)[0].Cookie, out.Cookie)

	for _, v := range []*harness.Volume{from, to} {
		v.Lfs("rollback", "--to", "m", "--yes").OK()
	}
	harness.Equal(t, "the replaced file", to.Read("d/f"), "old\n")
	harness.Equal(t, "the source, rolled back", trees.Of(t, from.Tree).Describe(trees.File{Name: "f"}), want)
}

func TestMovingATree(t *testing.T) {
	t.Parallel()
	from, to := twoVolumes(t, harness.Options{}, on(t, harness.Ext4))
	sh(from, `mkdir -p d/sub/empty; echo text >$'d/odd\n\xff'; ln -s nowhere d/link; mkfifo d/sub/fifo; touch d/sub/nothing
		chown 5:6 d/sub; chmod 2750 d/sub; setfacl -dm u:99:rx d`)
	want := trees.Of(t, from.Tree).DescribeAll("d")
	busy := from.Open("d/sub/nothing", os.O_WRONLY)
	from.Lfs("mv", from.Path("d"), to.Dir).Fails(syscall.EBUSY, "open for writing")
	busy.Close()
	sh(to, "mkdir -p private/d; chmod 700 private/d; touch private/d/secret")
	from.Lfs("mv", from.Path("d"), to.Path("private")).Fails(syscall.ENOTEMPTY, "private/d")
	from.Lfs("mv", "-T", from.Path("d"), to.Path("private/d")).Fails(syscall.ENOTEMPTY, "another owner, mode")
	harness.Equal(t, "the directory that was in the way", sh(to, "stat -c %a private/d; ls private/d"), "700\nsecret")
	from.Lfs("mv", "-T", from.Path("d"), to.Path("d")).OK()
	timeless := func(lines []string) []string { // The first try has changed those of the directories.
		for i, line := range lines {
			if before, after, _ := strings.Cut(line, "mtime={"); strings.Contains(before, "mode=4") {
				lines[i] = before + after[strings.IndexByte(after, '}'):]
			}
		}
		return lines
	}
	harness.WantLines(t, "the tree", timeless(trees.Of(t, to.Tree).DescribeAll("d")), timeless(want))
	harness.WantLines(t, "the source", from.Names(), nil)

	want = trees.Of(t, to.Tree).DescribeAll("d")
	to.Lfs("mv", to.Path("d")+"/", from.Dir).OK()
	harness.WantLines(t, "the tree, moved back in one go", trees.Of(t, from.Tree).DescribeAll("d"), want)
	from.Lfs("mv", from.Path("d"), from.Path("e")).OK()
	harness.Equal(t, "a move within a volume", from.Read("e/odd\n\xff"), "text\n")
}

func TestMovesThatAreRefusedChangeNothing(t *testing.T) {
	t.Parallel()
	from, to := twoVolumes(t, harness.Options{Flags: []string{"--admin-group", fmt.Sprint(harness.Alice.GID)}},
		harness.Options{FS: harness.NewFS(t, harness.Tmpfs, 16<<20)})
	watched := harness.Start(t, harness.Options{Name: "watched", Mode: harness.Watch, Beside: from})
	sh(from, "head -c 20M /dev/urandom >f")
	to.Mkdir("d/f")
	move := func(dest string) harness.Result { return from.Lfs("mv", from.Path("f"), dest) }
	move(to.Path("f")).Fails(syscall.ENOSPC, "cannot store")
	move(to.Path("d")).Fails(syscall.EISDIR, "d/f")
	move(to.Path("missing/f")).Fails(syscall.ENOENT, "missing")
	move(to.Path(".lustre/f")).Fails(syscall.EINVAL, "state")
	move(from.Outside).Fails(syscall.EXDEV, "outside")
	move(watched.Dir).Fails(syscall.EOPNOTSUPP, "lfs mount")
	from.Lfs("mv", from.Dir, to.Dir).Fails(syscall.EBUSY, "top of its volume")
	from.RunAs(harness.Alice, "lfs", "mv", from.Path("f"), to.Dir).Fails(syscall.EPERM, "only root")
	harness.Equal(t, "the file", from.Stat("f").Size, 20<<20)
	sh(to, "head -c 4M /dev/zero >room")
}

// startMove returns once the copy of a large file is under way.
func startMove(t *testing.T, from, to *harness.Volume, dest string) *harness.Process {
	p := harness.Spawn(t, from.Command("lfs", "mv", from.Path("big"), to.Path(dest)))
	for began := time.Now(); time.Since(began) < harness.Patience; {
		if staged, _ := os.ReadDir(to.StateDir() + "/moves"); len(staged) > 0 {
			return p
		}
	}
	t.Fatal("no copy began")
	return nil
}

func TestChangesDuringAMove(t *testing.T) {
	t.Parallel()
	from, to := twoVolumes(t, harness.Options{}, harness.Options{Backing: true})
	sh(from, "head -c 200M /dev/zero >big")
	p := startMove(t, from, to, "big")
	to.Paused(func() { from.Write("big", "more") })
	p.Wait().Fails(syscall.EBUSY, "was changed")
	harness.WantLines(t, "the destination", to.Names(), nil)

	to.Mkdir("d")
	p = startMove(t, from, to, "d/big")
	from.Paused(func() { to.Remove("d") })
	p.Wait().OK()
	harness.Equal(t, "the file's size", sh(to, "stat -c %s lost+found/moved-*"), fmt.Sprint(200<<20+4))
	wantText(t, "status", to.Lfs("status").OK().Stdout, "lost+found/moved-")
}

func TestCallingOffCanOvertakeTheCopy(t *testing.T) {
	t.Parallel()
	to, ctx := harness.Start(t, harness.Options{Backing: true}), harness.Context(t)
	conn, err := rpc.HomeOf(to.Address().RuntimeDir, to.Name).Dial()
	harness.Check(t, err)
	defer conn.Close()
	client, record := rpc.NewMoveClient(conn), format.Entry{Type: format.TypeRename, Cookie: 7}
	_, err = client.Settle(ctx, &rpc.SettleRequest{Uuid: to.Status().UUID, Record: record.Append(nil)})
	harness.Check(t, err)
	_, err = client.Stage(ctx, &rpc.StageRequest{Cookie: 7, First: true, File: &rpc.PeerMessage_File{Mode: syscall.S_IFREG}})
	harness.WantErrno(t, "the late copy", rpc.FromStatus(err), syscall.ECANCELED)
	harness.WantLines(t, "what is staged", harness.NewTree(t, to.StateDir()+"/moves").Names(), nil)
}

func TestACrashLeavesAFileOnExactlyOneSide(t *testing.T) {
	t.Parallel()
	for _, power := range []bool{false, true} {
		t.Run(fmt.Sprint("power failure=", power), func(t *testing.T) {
			t.Parallel()
			harness.EachSeed(t, []uint64{1}, func(t *testing.T, seed uint64) {
				first, second := on(t, harness.Ext4), on(t, harness.Ext4)
				first.Backing, second.Backing = true, true
				from, to := twoVolumes(t, first, second)
				crashMoves(t, from, to, power, seed)
			})
		})
	}
}

func crashMoves(t *testing.T, from, to *harness.Volume, power bool, seed uint64) {
	random, text, ends := rand.New(rand.NewPCG(seed, 0)), strings.Repeat("some text ", 200_000), map[bool]int{}
	rounds, span := 60, 20*time.Millisecond
	if power {
		rounds = 24
	}
	for _, name := range harness.Numbered("f", rounds) {
		from.Write(name, text)
	}
	sh(from, "sync -f "+from.BackingDir)
	sh(to, "sync -f "+to.BackingDir)
	for _, name := range harness.Numbered("f", rounds) {
		client, ctx := from.Client(), harness.Context(t)
		result := harness.Go(func() error {
			_, err := client.Move(ctx, from.Path(name), llapi.MoveOptions{To: to.Address(), Path: to.Path(name), Resolved: true})
			return err
		})
		time.Sleep(span/2 + time.Duration(random.Int64N(int64(span/2)))) // The span homes in on the moment of the move.
		victims := trees.OneOf(random, []*harness.Volume{from}, []*harness.Volume{to}, []*harness.Volume{from, to})
		for _, v := range victims {
			if v.Kill(); power {
				harness.FailDisk(t, v.FS)
			}
		}
		err := harness.Receive(t, "the move to end", result)
		for _, v := range victims {
			if power {
				harness.Reboot(t, v, v.FS)
			}
			v.Start()
		}
		harness.WaitFor(t, "the move to be settled", func() bool {
			staged, _ := os.ReadDir(to.StateDir() + "/moves")
			return len(staged) == 0 && len(from.Status().Problems) == 0
		})
		// Under the mounts, whose caches would take a second to show the truth.
		stayed, stayErr := os.ReadFile(from.BackingDir + "/" + name)
		moved, moveErr := os.ReadFile(to.BackingDir + "/" + name)
		if (stayErr == nil) == (moveErr == nil) || string(stayed)+string(moved) != text || (err == nil && moveErr != nil) {
			t.Fatalf("after a move that gave %v, the source has %d bytes (%v) and the destination %d (%v)", err, len(stayed), stayErr, len(moved), moveErr)
		}
		if ends[moveErr == nil]++; moveErr == nil {
			span = span * 4 / 5
		} else {
			span = span * 5 / 4
		}
	}
	if min(ends[true], ends[false]) < 2 {
		t.Errorf("the kills fell too much to one side to prove much: %v", ends)
	}
	wantLinkedEntries(t, from, to, power)
}

// wantLinkedEntries lets a gap stand for an entry only after a power failure.
func wantLinkedEntries(t *testing.T, from, to *harness.Volume, power bool) {
	left, came := harness.OfType(from.Drain("all"), format.TypeRename), harness.OfType(to.Drain("all"), format.TypeRename)
	if arrived := len(to.Names()); len(left) != arrived || len(came) != arrived {
		if !power || max(len(left), len(came)) > arrived {
			t.Errorf("%d files have moved, with %d and %d entries", arrived, len(left), len(came))
		}
	}
	for _, in := range came {
		i := slices.IndexFunc(left, func(out format.Entry) bool { return out.Cookie == in.Cookie })
		if i < 0 || left[i].Path != in.Path || left[i].Epoch >= in.Epoch {
			t.Errorf("no earlier entry matches %+v", in)
		}
	}
}
