package feedfs

import (
	"io"
	"log/slog"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// Suspend stops the serving, and returns what a successor needs to go on with it. Open
// files stay open, and a read that is waiting goes on waiting. It returns nil if someone
// has unmounted the files.
func (s *Server) Suspend(passed *handover.Descriptors) *handover.FeedFiles {
	connection, err := s.fs.dev.Suspend(func() {})
	if err != nil {
		return nil
	}
	fs := s.fs
	fs.mu.Lock()
	defer fs.mu.Unlock()
	x := &handover.FeedFiles{
		Connection:   passed.Connection(connection),
		DeviceNumber: s.mount.Device(),
		Mounted:      int64(fs.mounted),
		LastReader:   fs.lastFh,
	}
	for _, n := range fs.nodes {
		x.Nodes = append(x.Nodes, &handover.FeedNode{
			Feed: n.feed.ID, Name: n.feed.Name, Owner: n.feed.Owner, Created: int64(n.feed.Created), Lookups: n.lookups,
		})
	}
	for handle, r := range fs.readers {
		x.Readers = append(x.Readers, r.describe(handle))
	}
	return x
}

func (r *reader) describe(handle uint64) *handover.FeedReader {
	r.mu.Lock()
	defer r.mu.Unlock()
	x := &handover.FeedReader{
		Handle: handle, Feed: r.feed.ID, Name: r.feed.Name,
		Unacknowledged: uint64(r.unacked), Pid: r.pid, ClosedByReader: r.closedByReader, Filled: r.filled,
	}
	if r.rearm != nil {
		x.PollHandle = new(uint64(r.pollHandle))
	}
	return x
}

// Inherit is Mount for files that another program has suspended. They stay in dir.
func Inherit(x *handover.FeedFiles, dir string, feeds Feeds, log *slog.Logger) (*Server, error) {
	dev, err := fusedev.Inherit(x.GetConnection().Value())
	if err != nil {
		return nil, err
	}
	fs := newFileSystem(dev, feeds, log)
	fs.mounted = format.Time(x.GetMounted())
	fs.lastFh = x.GetLastReader()
	for _, n := range x.GetNodes() {
		feed := Feed{ID: n.GetFeed(), Name: n.GetName(), Owner: n.GetOwner(), Created: format.Time(n.GetCreated())}
		fs.nodes[feed.nodeID()] = node{feed: feed, lookups: n.GetLookups()}
	}
	for _, r := range x.GetReaders() {
		fs.readers[r.GetHandle()] = fs.inheritReader(r)
	}
	if err := fs.serve(); err != nil {
		return nil, err
	}
	return newServer(dir, fs, mounts.InheritFUSE(x.GetDeviceNumber())), nil
}

func (fs *fileSystem) inheritReader(x *handover.FeedReader) *reader {
	r := &reader{
		feed:           Feed{ID: x.GetFeed(), Name: x.GetName()},
		closed:         make(chan struct{}),
		unacked:        format.Seq(x.GetUnacknowledged()),
		pid:            x.GetPid(),
		closedByReader: x.GetClosedByReader(),
		filled:         x.GetFilled(),
	}
	session, err := fs.openSession(r.feed)
	if err != nil { // Nobody else can have opened it yet, so it has been destroyed.
		session = destroyed{}
	}
	r.session = session
	if session.Skip(r.unacked) != nil { // Those entries come again.
		r.unacked = 0
	}
	if x.PollHandle != nil {
		fs.startWaking(r, fusedev.PollHandle(x.GetPollHandle()))
		r.arm()
	}
	return r
}

// destroyed is the session of a feed that no longer exists.
type destroyed struct{}

func (destroyed) Read([]byte) (int, format.Seq, error) { return 0, 0, io.EOF }

func (destroyed) Ready() <-chan struct{} {
	ready := make(chan struct{})
	close(ready)
	return ready
}

func (destroyed) Ack(format.Seq) error { return io.EOF }

func (destroyed) Skip(format.Seq) error { return io.EOF }

func (destroyed) Close() {}
