package fusedev

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// Opcodes of linux/fuse.h, which go-fuse does not export.
const (
	opLookup      = 1
	opForget      = 2
	opGetAttr     = 3
	opSetAttr     = 4
	opSymlink     = 6
	opMknod       = 8
	opMkdir       = 9
	opUnlink      = 10
	opRmdir       = 11
	opRename      = 12
	opLink        = 13
	opOpen        = 14
	opRead        = 15
	opWrite       = 16
	opRelease     = 18
	opFsync       = 20
	opSetXAttr    = 21
	opGetXAttr    = 22
	opRemoveXAttr = 24
	opInit        = 26
	opReleaseDir  = 29
	opFsyncDir    = 30
	opCreate      = 35
	opInterrupt   = 36
	opPoll        = 40
	opBatchForget = 42
	opRename2     = 45
)

const (
	outHeaderSize   = int(unsafe.Sizeof(fuse.OutHeader{}))
	writeHeaderSize = int(unsafe.Sizeof(fuse.WriteIn{}))
)

func headerOf(request []byte) *fuse.InHeader {
	return (*fuse.InHeader)(unsafe.Pointer(&request[0]))
}

func outHeaderOf(reply []byte) *fuse.OutHeader {
	return (*fuse.OutHeader)(unsafe.Pointer(&reply[0]))
}

// bytesOf views a protocol structure as the bytes that the kernel exchanges.
func bytesOf[T any](message *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(message)), unsafe.Sizeof(*message))
}
