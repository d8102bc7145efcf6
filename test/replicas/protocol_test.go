package replicas

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

func position(n uint64) *rpc.Position { return &rpc.Position{Epoch: n, Time: 1, Cookie: n, Shape: 1} }

// rawID is the id of any file on a test's tmpfs, as one side or the other would call it.
func rawID(t *testing.T, path string, side uint32) *rpc.FID {
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, path, 0)
	harness.Check(t, err)
	b := handle.Bytes()
	return &rpc.FID{Seq: binary.NativeEndian.Uint64(b[4:]), Oid: binary.NativeEndian.Uint32(b), Ver: side}
}

func TestNoNameFromTheNetworkLeavesTheTree(t *testing.T) {
	t.Parallel()
	m, r := newMockMaster(t)
	beside := harness.NewTree(t, r.FS.Dir+"/beside")
	beside.Write("secret", "text")
	untouched := trees.Of(t, beside).DescribeAll(".")
	top, one, two := dirAt(topID, nil, ""), &rpc.FID{Seq: 1}, &rpc.FID{Seq: 2}
	link := &rpc.PeerMessage_File{Id: one, Dir: topID, Name: []byte("link"), Mode: unix.S_IFLNK | 0o777, Target: []byte(beside.Dir)}
	sized := fileAt(one, topID, "f")
	sized.Size = 4
	outside := rawID(t, beside.Dir, 1)
	bad := map[string]*rpc.PeerMessage_Offer{
		"through a symlink":     naming(top, link, fileAt(two, one, "f")),
		"in a directory beside": naming(dirAt(outside, topID, "beside"), fileAt(one, outside, "f")),
		"in a loop":             naming(top, dirAt(one, two, "a"), dirAt(two, one, "b")),
		"data beyond the end":   naming(top, sized),
	}
	for _, name := range []string{"..", ".", "", "../beside/f", "/f", "a\x00b", strings.Repeat("n", 256), format.StateDirName} {
		bad[fmt.Sprintf("%.20q", name)] = naming(top, fileAt(one, topID, name))
	}
	epoch := uint64(0)
	for what, offer := range bad {
		c := m.accept()
		// A sound batch first, or the replica would wait longer after each refusal.
		epoch++
		_, err := c.batch(nil, position(epoch), naming(top), 0)
		harness.Check(t, err)
		_, err = c.batch(position(epoch), position(1000), offer, 0, &rpc.PeerMessage_Chunk{Id: one, Offset: 2, Data: []byte("text"), Last: true})
		harness.WantErrno(t, what, err, syscall.EPROTO)
		c.end()
		harness.WantLines(t, what, r.Names(), nil)
	}

	// An id that leads outside gets a new file, as any unknown one does.
	_, err := m.accept().batch(nil, position(1000), naming(top, fileAt(rawID(t, beside.Path("secret"), 1), topID, "f")), 0)
	harness.Check(t, err)
	harness.Equal(t, "the size of the file that it got", r.Stat("f").Size, 0)
	harness.WantLines(t, "what is beside the replica", trees.Of(t, beside).DescribeAll("."), untouched)
}

func TestOldAndRepeatedBatchesDoNothing(t *testing.T) {
	t.Parallel()
	m, r := newMockMaster(t)
	top := dirAt(topID, nil, "")
	making := func(seq uint64) *rpc.PeerMessage_Offer {
		return naming(top, fileAt(&rpc.FID{Seq: seq}, topID, fmt.Sprint(seq)))
	}
	c := m.accept()
	for range 2 {
		_, err := c.batch(nil, position(1), making(1), 0)
		harness.Check(t, err)
	}
	_, err := c.batch(position(1), position(2), making(2), 0)
	harness.Check(t, err)
	_, err = c.batch(position(1), position(2), making(3), 0)
	harness.WantErrno(t, "a batch that is repeated", err, syscall.EPROTO)
	c.end()

	c = m.accept()
	harness.Equal(t, "what it expects", c.hello.GetExpect().GetEpoch(), 2)
	old := []*rpc.PeerMessage{
		{Body: &rpc.PeerMessage_Begin_{Begin: &rpc.PeerMessage_Begin{From: position(2), To: position(3)}}}, offerMessage(making(4)),
		{Body: &rpc.PeerMessage_Commit_{Commit: &rpc.PeerMessage_Commit{}}},
	}
	for _, message := range old {
		message.Generation = c.generation - 1
	}
	c.send(old...)
	_, err = c.batch(position(2), position(3), making(5), 0)
	harness.Check(t, err)
	harness.WantLines(t, "the replica", r.Names(), []string{"1 file", "2 file", "5 file"})
}

func TestAReplicaReadsOnlyItsFileset(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{}, "mkdir in out; echo text >in/f; echo text >out/secret")
	m.NewFileset("in", "in")
	stranger := dialMock(t, m)
	_, _, err := stranger.connect(&rpc.PeerMessage_Hello{})
	_, glimpseErr := stranger.Glimpse(harness.Context(t), &rpc.GlimpseRequest{})
	if refused := format.ErrnoOf(err) == syscall.EACCES || status.Code(err) == codes.PermissionDenied; !refused || status.Code(glimpseErr) != codes.PermissionDenied {
		t.Errorf("a stranger gets %v and %v", err, glimpseErr)
	}

	r, secret, out := newMockReplica(t, m, "in"), rpc.NewFID(m.FID("out/secret")), rpc.NewFID(m.FID("out"))
	for _, want := range []*rpc.PeerMessage_Want{{Id: secret, What: rpc.PeerMessage_Want_WHOLE}, {Id: out, What: rpc.PeerMessage_Want_LISTING}} {
		c, _, err := r.connect(&rpc.PeerMessage_Hello{})
		harness.Check(t, err)
		_, files, err := c.receive(want)
		harness.WantErrno(t, "a want", err, syscall.EPROTO)
		harness.Equal(t, "the files that were offered", len(files), 3)
	}

	old, _, err := r.connect(&rpc.PeerMessage_Hello{})
	harness.Check(t, err)
	c, _, err := r.connect(&rpc.PeerMessage_Hello{})
	harness.Check(t, err)
	to, _, err := c.receive()
	harness.Check(t, err)
	late := confirmation(to)
	late.Generation = old.generation
	c.send(late, confirmation(position(1)))
	_, err = c.next()
	harness.WantErrno(t, "a false confirmation", err, syscall.EPROTO)
	harness.Equal(t, "what is confirmed", m.infoOf("mock").Confirmed, llapi.Position{})

	c, _, err = r.connect(&rpc.PeerMessage_Hello{Expect: to})
	harness.Check(t, err)
	harness.WaitFor(t, "the cursor to count as a confirmation", func() bool { return uint64(m.infoOf("mock").Confirmed.Epoch) == to.GetEpoch() })
	m.Open("out/secret", unix.O_WRONLY|unix.O_TRUNC)
	m.Touch("out/new")
	answer, err := r.Glimpse(harness.Context(t), &rpc.GlimpseRequest{Generation: c.generation, Id: secret, Dir: out, Name: []byte("new")})
	if err != nil || answer.GetFound() || answer.GetPending() {
		t.Errorf("a glimpse outside gives %v, %v", answer, err)
	}
}

func TestNamesFromOutsideAreNotTold(t *testing.T) {
	t.Parallel()
	m := newMaster(t, harness.Options{}, "mkdir -p in out/d; touch out/d/secret out/d/public")
	m.NewFileset("in", "in")
	c, _, err := newMockReplica(t, m, "in").connect(&rpc.PeerMessage_Hello{})
	harness.Check(t, err)
	to, _, err := c.receive()
	harness.Check(t, err)
	m.sh("rm out/d/secret; mv out/d in")
	c.send(confirmation(to), &rpc.PeerMessage{Body: &rpc.PeerMessage_Hurry_{Hurry: &rpc.PeerMessage_Hurry{Number: 1}}})
	for last := false; !last; {
		message, err := c.next()
		if last = message.GetOffer().GetLast(); err != nil || strings.Contains(message.String(), "secret") {
			t.Fatal(message, err)
		}
	}
}

func TestAHolderChangesOnlyItsFilesetAndInTime(t *testing.T) {
	t.Parallel()
	clock := newClock(t)
	m := newMaster(t, clock.options(time.Hour, harness.Options{}), "mkdir in out; echo text >out/secret")
	m.NewFileset("in", "in")
	r, ctx, untouched := newMockReplica(t, m, "in"), harness.Context(t), m.under.DescribeAll(".")
	c, welcome, err := r.connect(&rpc.PeerMessage_Hello{})
	harness.Check(t, err)
	soon := welcome.GetClock() + int64(time.Second)
	ask := func(what rpc.AskRequest_What, generation uint64, deadline int64) error {
		_, err := r.Ask(ctx, &rpc.AskRequest{What: what, Generation: generation, Deadline: deadline, Lease: int64(time.Hour)})
		return rpc.FromStatus(err)
	}
	harness.WantErrno(t, "a late request", ask(rpc.AskRequest_TAKE, c.generation, welcome.GetClock()-1), syscall.ETIMEDOUT)
	harness.WantErrno(t, "one of an older generation", ask(rpc.AskRequest_TAKE, c.generation-1, soon), syscall.ESTALE)
	harness.WantErrno(t, "a renewal of nothing", ask(rpc.AskRequest_RENEW, c.generation, soon), syscall.EKEYREVOKED)
	taken := harness.Go(func() error { return ask(rpc.AskRequest_TAKE, c.generation, soon) })
	for range 3 { // The first copy, and two batches for the permit.
		to, _, err := c.receive()
		harness.Check(t, err)
		c.send(confirmation(to))
	}
	grant, err := c.next()
	harness.Check(t, errors.Join(err, harness.Receive(t, "the answer", taken)))

	in, out, secret, fresh := rpc.NewFID(m.FID("in")), rpc.NewFID(m.FID("out")), rpc.NewFID(m.FID("out/secret")), &rpc.FID{Seq: 1, Ver: 1}
	for what, offer := range map[string]*rpc.PeerMessage_Offer{
		"a new file outside":   naming(dirAt(out, topID, "out"), fileAt(fresh, out, "f")),
		"a name in the top":    naming(dirAt(topID, nil, ""), fileAt(fresh, topID, "f")),
		"a change outside":     naming(fileAt(secret, out, "secret")),
		"a link to outside":    naming(dirAt(in, topID, "in"), fileAt(secret, in, "link")),
		"a move from outside":  naming(dirAt(in, topID, "in"), dirAt(out, in, "out")),
		"emptying a directory": {Files: []*rpc.PeerMessage_File{dirAt(out, topID, "out")}, Listed: []*rpc.FID{out}},
	} {
		outcome, err := c.batch(nil, position(1), offer, soon)
		if err != nil || outcome.GetConflict() == "" || strings.Contains(outcome.GetConflict(), "secret") && what == "emptying a directory" {
			t.Errorf("%s gives %v, %v", what, outcome, err)
		}
	}
	clock.advance(2 * time.Second)
	_, err = c.batch(nil, position(1), naming(dirAt(in, topID, "in"), fileAt(fresh, in, "f")), soon)
	harness.WantErrno(t, "a late batch", err, syscall.ETIMEDOUT)
	harness.WantLines(t, "the master", m.under.DescribeAll("."), untouched)

	c, _, err = r.connect(&rpc.PeerMessage_Hello{Permit: grant.GetGrant().GetPermit()})
	harness.Check(t, err)
	_, err = c.batch(nil, position(1), naming(dirAt(in, topID, "in"), fileAt(fresh, in, "f")), soon+int64(time.Hour))
	harness.Check(t, err)
	harness.Equal(t, "a sound batch's file", m.Stat("in/f").Mode, unix.S_IFREG|0o777)
}
