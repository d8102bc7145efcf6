package feedfs

import (
	"errors"
	"io"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/process"
)

// maxReply is the most that one read returns.
const maxReply = 512 << 10

// A reader is one open feed file. Threads and processes can share it.
type reader struct {
	feed   Feed
	closed chan struct{}

	mu             sync.Mutex // guards the rest, and keeps the session's calls from overlapping
	session        Session    // nil once closed
	unacked        format.Seq // the last entry delivered, or 0 if it is acknowledged
	pid            uint32     // the process that it was delivered to
	closedByReader bool       // that process closed a descriptor since, and none went after it

	// filled holds the threads whose last READ was filled exactly, each
	// with the offset at which the kernel would go on.
	filled     map[uint32]uint64
	rearm      chan struct{} // nil until someone polls
	pollHandle fusedev.PollHandle
}

func (r *reader) close() {
	r.session.Close()
	r.session = nil
	close(r.closed)
}

func (r *reader) acknowledge() error {
	if r.unacked == 0 {
		return nil
	}
	// With the feed destroyed there is nothing left to acknowledge.
	if err := r.session.Ack(r.unacked); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, unix.ENOENT) {
		return err
	}
	r.unacked = 0
	return nil
}

func (fs *fileSystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	r := fs.reader(in.Fh)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.continues(in) {
		// The kernel drops this error and returns what it has.
		return nil, fuse.EINTR
	}
	defer r.arm()
	if err := r.acknowledge(); err != nil {
		return nil, statusOf(err)
	}
	for {
		n, err := r.deliver(in, buf)
		if err == nil || errors.Is(err, io.EOF) {
			return fuse.ReadResultData(buf[:n]), fuse.OK
		}
		waits := errors.Is(err, unix.EAGAIN) && in.Flags&unix.O_NONBLOCK == 0
		if !waits {
			return nil, statusOf(err)
		}
		fs.dev.Blocking()
		if !r.awaitEntries(cancel) {
			return nil, fuse.EINTR
		}
	}
}

// awaitEntries lets go of r.mu while it waits. It returns false if cancelled.
func (r *reader) awaitEntries(cancel <-chan struct{}) bool {
	ready := r.session.Ready()
	r.mu.Unlock()
	defer r.mu.Lock()
	select {
	case <-ready:
		return true
	case <-cancel:
		return false
	}
}

// deliver fills buf, but for its last byte if it can. The kernel cuts a large
// or scattered read into pieces of any size, and after a full reply asks for
// the next piece, which would acknowledge entries that the program has not seen.
func (r *reader) deliver(in *fuse.ReadIn, buf []byte) (int, error) {
	if len(buf) == 0 {
		return 0, unix.EINVAL
	}
	n, last, err := r.session.Read(buf[:min(len(buf), maxReply)])
	if err != nil {
		return 0, err
	}
	if n == len(buf) {
		if r.filled == nil {
			r.filled = make(map[uint32]uint64)
		}
		r.filled[in.Pid] = in.Offset + uint64(n)
	}
	r.unacked = last
	r.closedByReader = false
	r.pid = process.Identify(in.Pid, in.Uid, in.Gid).PID
	return n, nil
}

// continues reports whether a READ is the next piece of a read that was filled
// exactly. On a stream each new read starts at offset 0.
func (r *reader) continues(in *fuse.ReadIn) bool {
	offset, ok := r.filled[in.Pid]
	delete(r.filled, in.Pid)
	return ok && in.Offset == offset
}
