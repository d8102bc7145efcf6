package fusedev

import (
	"bytes"
	"log/slog"
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// MaxTransfer is the most data in one READ or WRITE.
const MaxTransfer = 1 << 20

// Passthrough would let writes go on without the server. Without the lock
// capabilities the kernel keeps locks itself, and no waiter takes a worker.
const neverCaps = fuse.CAP_PASSTHROUGH | fuse.CAP_POSIX_LOCKS | fuse.CAP_FLOCK_LOCKS | fuse.CAP_OVER_IO_URING

// handshake answers INIT, which the kernel queued when it made the file system.
func (d *Device) handshake(opts Options) error {
	d.mountOptions = fuse.MountOptions{
		Name:     "llfeed",
		MaxWrite: MaxTransfer,
		// Beyond this limit the kernel holds RELEASEs back, and later requests
		// would overtake them.
		MaxBackground:        math.MaxUint16,
		ExtraCapabilities:    opts.Add | fuse.CAP_ABORT_ERROR,
		DisabledCapabilities: opts.Omit | neverCaps,
		Logger:               slog.NewLogLogger(d.log.Handler(), slog.LevelWarn),
		PanicHandler:         func(cause any) fuse.Status { panic(cause) },
	}
	if d.initRequest != nil { // What the predecessor has agreed on stands.
		d.mountOptions.ExtraCapabilities = d.negotiated
		d.mountOptions.DisabledCapabilities = ^d.negotiated
		return nil
	}

	request := make([]byte, 8192) // the least that the kernel accepts
	n, err := unix.Read(d.fd, request)
	if err != nil {
		return format.Errorf(format.ErrnoOf(err), "read the first FUSE request: %v; is the device mounted?", err)
	}
	d.initRequest = bytes.Clone(request[:n])
	if op := headerOf(request).Opcode; op != opInit {
		return format.Errorf(unix.EPROTO, "the first FUSE request has opcode %d, not INIT", op)
	}

	_, reply := d.newProtocol(fuse.NewDefaultRawFileSystem())
	if reply.header.Status != 0 || reply.header.Length == 0 {
		return format.Errorf(unix.EPROTO, "this kernel's version of FUSE is not supported")
	}
	if _, err := unix.Write(d.fd, bytesOf(reply)[:reply.header.Length]); err != nil {
		return format.Errorf(format.ErrnoOf(err), "answer the first FUSE request: %v", err)
	}
	d.negotiated = reply.init.Flags64()
	return nil
}

type initReply struct {
	header fuse.OutHeader
	init   fuse.InitOut
}

// newProtocol returns a dispatcher that has seen INIT: how it parses later
// requests depends on what was agreed there.
func (d *Device) newProtocol(fs fuse.RawFileSystem) (*fuse.ProtocolServer, *initReply) {
	protocol := fuse.NewProtocolServer(fs, &d.mountOptions)
	reply := new(initReply)
	protocol.HandleRequest([][]byte{d.initRequest}, [][]byte{bytesOf(reply)})
	return protocol, reply
}
