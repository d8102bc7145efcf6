// The capi package is the Go half of libllapi.so. The C code in shim/ loads it
// on first use and passes it the calls that llapi.h declares.
//
// The library must leave its host as it found it. No thread of the host enters Go: it puts a
// struct call on a queue (queue.c) and waits for a goroutine to do it. The runtime takes none of
// the host's signals (signals.c), and a panic becomes an error.
//
// A new function of llapi.h needs its C half in shim/llapi.c, an operation in call.h, and a
// method of call in the table below.
package main

// #cgo CFLAGS: -Wall
// #cgo LDFLAGS: -Wl,--wrap=sigaction -Wl,--wrap=pthread_create
// #include "queue.h"
import "C"

import (
	"context"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

var operations = [...]func(call, context.Context) error{
	C.OP_START:           call.start,
	C.OP_VOLUME_NAME:     call.volumeName,
	C.OP_PATH2FID:        call.pathToFID,
	C.OP_FID2PATH:        call.fidToPath,
	C.OP_FID2FILE:        call.fidToFile,
	C.OP_FILESET_NEW:     call.filesetNew,
	C.OP_FILESET_ADD:     call.filesetAdd,
	C.OP_FILESET_REMOVE:  call.filesetRemove,
	C.OP_FILESET_DESTROY: call.filesetDestroy,
	C.OP_FILESET_GETINFO: call.filesetInfo,
	C.OP_FEED_NEW:        call.feedNew,
	C.OP_FEED_DESTROY:    call.feedDestroy,
	C.OP_FEED_GETINFO:    call.feedInfo,
	C.OP_FEED_RESUME:     call.feedResume,
	C.OP_FEED_RESCAN:     call.feedRescan,
	C.OP_FEED_PATH:       call.feedPath,
}

// A shared library runs init, but never main.
func init() {
	go func() {
		for {
			go call{C.queue_take()}.serve()
		}
	}()
}

func main() {}

func (c call) serve() {
	err := c.run()
	if err != nil {
		copyText(c.error_out, C.ERROR_SIZE, err.Error())
	}
	C.queue_finish(c.request, C.int(format.ErrnoOf(err)))
}

// run turns a panic, which would end the host, into an error.
func (c call) run() (err error) {
	debug.SetPanicOnFault(true)
	defer func() {
		if cause := recover(); cause != nil {
			err = format.Errorf(syscall.EIO, "libllapi failed internally: %v", cause)
		}
	}()
	return operations[c.op](c, context.Background())
}

// start makes the runtime open its poller, as the first timer does, while the
// shim still guards the standard descriptors.
func (call) start(context.Context) error {
	time.Sleep(time.Nanosecond)
	return nil
}
