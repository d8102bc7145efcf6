package fusedev

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// DefaultSpin covers the time that a busy program takes between two requests.
const DefaultSpin = 100 * time.Microsecond

// Options configure a connection.
type Options struct {
	// Add and Omit are fuse.CAP_* bits to ask for beyond go-fuse's choice, and
	// to leave out of it. Passthrough and locks are always left out.
	Add, Omit uint64
	// Spin is how long to keep asking for the next request before sleeping.
	// It saves a wake-up for each request, and takes a core while they last.
	Spin time.Duration
	// IgnoresCancel says that no handler looks at its cancel channel, which may then be nil.
	IgnoresCancel bool
	// Logger gets protocol errors. The default is slog's.
	Logger *slog.Logger
}

// A Device is one FUSE connection. Open it, create a file system on Fd, then
// call Serve. Stop releases it, whether or not it was served.
type Device struct {
	fd     int
	wakeFD int // an eventfd that wakes the sleeping reader

	// Set by Serve.
	newFS         func() fuse.RawFileSystem
	log           *slog.Logger
	mountOptions  fuse.MountOptions
	initRequest   []byte
	negotiated    uint64
	ignoresCancel bool
	serving       atomic.Bool

	turn     turn
	reader   reader
	pool     pool
	barriers barriers
	pipes    pipes

	fdUsers fdUsers

	endOnce     sync.Once // guards end and err, and makes Stop and Suspend exclude each other
	end         End
	err         error
	admission   atomic.Int32 // what becomes of new requests
	unanswered  unanswered
	readingOver chan struct{} // closed when nobody will read again
	readingOnce sync.Once
	done        chan struct{}
}

// Open makes a new connection.
func Open() (*Device, error) { return open("/dev/fuse") }

func open(path string) (*Device, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	switch {
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return nil, format.Errorf(unix.ENODEV,
			"%s is not available: run modprobe fuse, or give the container that device", path)
	case errors.Is(err, unix.EACCES), errors.Is(err, unix.EPERM):
		return nil, format.Errorf(unix.EPERM,
			"may not open %s: run as root, and in a container allow that device", path)
	case err != nil:
		return nil, format.Errorf(format.ErrnoOf(err), "open %s: %v", path, err)
	}
	d, err := newDevice(fd)
	if err != nil {
		_ = unix.Close(fd)
	}
	return d, err
}

func newDevice(fd int) (*Device, error) {
	wakeFD, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil, format.Errorf(format.ErrnoOf(err), "make an eventfd for FUSE: %v", err)
	}
	d := &Device{fd: fd, wakeFD: wakeFD, pipes: newPipes(), readingOver: make(chan struct{}), done: make(chan struct{})}
	d.turn.wakeWatchdog = make(chan struct{}, 1)
	return d, nil
}

// Fd returns the descriptor to mount. It stays the Device's.
func (d *Device) Fd() int { return d.fd }

// Serve answers the kernel's INIT, unless the connection is inherited, and returns, leaving
// workers to serve it. Call it once, and not at the same time as Stop.
//
// newFS is called for each new worker, and only that worker uses the result, which
// may also be a Poller and a Splicer.
func (d *Device) Serve(newFS func() fuse.RawFileSystem, opts Options) error {
	d.newFS = newFS
	d.log = opts.Logger
	d.ignoresCancel = opts.IgnoresCancel
	if d.log == nil {
		d.log = slog.Default()
	}
	if err := d.handshake(opts); err != nil {
		d.finish(Failed, err)
		return err
	}
	d.reader.setSpin(opts.Spin)
	d.serving.Store(true)
	d.offerTurn(d.turn.state.Load())
	go d.runWatchdog()
	return nil
}

// Negotiated returns the fuse.CAP_* bits in force. It is valid from the first
// call of newFS.
func (d *Device) Negotiated() uint64 { return d.negotiated }
