package feedfs

import (
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/process"
)

// A busy feed is tried again for a moment, because its reader may be a process
// that was just killed and has yet to lose its descriptors.
const (
	busyTimeout = 200 * time.Millisecond
	busyRetry   = 5 * time.Millisecond
)

func statusOf(err error) fuse.Status { return fuse.Status(format.ErrnoOf(err)) }

func (fs *fileSystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if in.Flags&unix.O_ACCMODE != unix.O_RDONLY {
		return fuse.EROFS // as the kernel says, unless the mount's flags were changed
	}
	feed, ok := fs.feedAt(in.NodeId)
	if !ok {
		return fuse.ENOENT
	}
	session, err := fs.openWhenFree(cancel, feed)
	if err != nil {
		return statusOf(err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.lastFh++
	fs.readers[fs.lastFh] = &reader{feed: feed, session: session, closed: make(chan struct{})}
	out.Fh = fs.lastFh
	out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_STREAM
	return fuse.OK
}

// openWhenFree is openSession, and waits a moment for a feed that has a reader.
func (fs *fileSystem) openWhenFree(cancel <-chan struct{}, feed Feed) (Session, error) {
	session, err := fs.openSession(feed)
	deadline := time.Now().Add(busyTimeout)
	for errors.Is(err, unix.EBUSY) {
		fs.dev.Barrier() // The other reader's close may be queued.
		session, err = fs.openSession(feed)
		if !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			break
		}
		select {
		case <-cancel:
			return nil, unix.EINTR
		case <-time.After(busyRetry):
		}
	}
	return session, err
}

// openSession makes sure that the name still means this feed: the kernel
// checked this one's owner, and a successor may have another.
func (fs *fileSystem) openSession(feed Feed) (Session, error) {
	session, err := fs.feeds.Open(feed.Name)
	if err != nil {
		return nil, err
	}
	if now, ok := fs.feeds.Lookup(feed.Name); !ok || now.ID != feed.ID {
		session.Close()
		return nil, unix.ENOENT
	}
	return session, nil
}

// reader returns an open file. The kernel uses no handle before its OPEN or
// after its RELEASE.
func (fs *fileSystem) reader(fh uint64) *reader {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.readers[fh]
}

// Flush comes for each descriptor that goes, also from a child that inherited
// one and from a process that dies. RELEASE does not say who caused it, so the
// last FLUSH has to tell.
func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	pid := process.Identify(in.Pid, in.Uid, in.Gid).PID
	r := fs.reader(in.Fh)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closedByReader = pid != 0 && pid == r.pid && !process.Exiting(in.Pid)
	return fuse.OK
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	fs.mu.Lock()
	r := fs.readers[in.Fh]
	delete(fs.readers, in.Fh)
	fs.mu.Unlock()

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closedByReader {
		if err := r.acknowledge(); err != nil {
			fs.log.Warn("closing a feed file acknowledged nothing", "feed", r.feed.Name, "error", err)
		}
	}
	r.close()
}

// closeReaders ends the sessions that got no RELEASE.
func (fs *fileSystem) closeReaders() {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for _, r := range fs.readers {
		r.mu.Lock()
		r.close()
		r.mu.Unlock()
	}
	clear(fs.readers)
}
