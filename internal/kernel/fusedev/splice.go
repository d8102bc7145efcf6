package fusedev

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// MaxRead is the largest READ that can be spliced, header and all, through the
	// largest pipe that takes no privilege.
	MaxRead  = 512 << 10
	pipeSize = 1 << 20
	// minSplice is where saving a copy outweighs two more system calls.
	minSplice = 64 << 10
	maxPipes  = 4
)

// A Splicer is a file system that can answer a READ straight from a file, which
// saves a copy. It must be served with Options.IgnoresCancel.
type Splicer interface {
	// Source returns the file that has a READ's data at the same offset. If there is
	// none, or it does not have all of it, Read is called.
	Source(in *fuse.ReadIn) (fd int, ok bool)
}

// pipe is open from its first use until one fails.
type pipe struct {
	ends [2]int
	open bool
}

// pipes are those that no worker is using.
type pipes chan *pipe

func newPipes() pipes {
	ps := make(pipes, maxPipes)
	for range maxPipes {
		ps <- &pipe{}
	}
	return ps
}

// close must follow the end of the workers.
func (ps pipes) close() {
	for range maxPipes {
		(<-ps).close()
	}
}

func (p *pipe) close() {
	if p.open {
		_ = unix.Close(p.ends[0])
		_ = unix.Close(p.ends[1])
		p.open = false
	}
}

// splice answers a READ, or reports false.
func (w *worker) splice(in *fuse.ReadIn) bool {
	splicer, can := w.fs.(Splicer)
	if !can || in.Size < minSplice || in.Size > MaxRead {
		return false
	}
	select {
	case p := <-w.dev.pipes:
		defer func() { w.dev.pipes <- p }()
		fd, ok := splicer.Source(in)
		if !ok {
			return false
		}
		if !p.fill(fd, in) {
			p.close() // That empties it.
			return false
		}
		if _, err := unix.Splice(p.ends[0], nil, w.dev.fd, nil, outHeaderSize+int(in.Size), 0); err != nil {
			p.close()
			return errors.Is(err, unix.ENOENT) // Nobody waits for it any more.
		}
		return true
	default:
		return false
	}
}

// fill puts a whole reply into the pipe.
func (p *pipe) fill(fd int, in *fuse.ReadIn) bool {
	if !p.open {
		if unix.Pipe2(p.ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
			return false
		}
		p.open = true
		if _, err := unix.FcntlInt(uintptr(p.ends[0]), unix.F_SETPIPE_SZ, pipeSize); err != nil {
			return false
		}
	}
	header := fuse.OutHeader{Length: uint32(outHeaderSize) + in.Size, Unique: in.Unique}
	if _, err := unix.Write(p.ends[1], bytesOf(&header)); err != nil {
		return false
	}
	offset := int64(in.Offset)
	n, err := unix.Splice(fd, &offset, p.ends[1], nil, int(in.Size), 0)
	return err == nil && n == int64(in.Size)
}
