package main

// #include "call.h"
import "C"

import (
	"context"
	"syscall"
	"time"
	"unsafe"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// call lives on the stack of a C thread that waits for it.
type call struct{ *request }

// request exists because cgo cannot embed a C type directly.
type request = C.struct_call

func (c call) target() llapi.Target {
	return llapi.Target{
		RuntimeDir: C.GoString(c.runtime_dir),
		Volume:     C.GoString(c.volume),
		Path:       C.GoString(c.path),
		EnvVolume:  C.GoString(c.env_volume),
		WorkDir:    llapi.TargetFromEnv().WorkDir,
	}
}

// withClient connects anew for each call: the server judges a caller by the
// credentials it connected with, and the host may have changed its own.
func withClient(v llapi.Volume, use func(*llapi.Client) error) error {
	client, err := llapi.Dial(v)
	if err != nil {
		return err
	}
	defer client.Close()
	return use(client)
}

func (c call) onVolume(use func(*llapi.Client) error) error {
	v, err := llapi.Resolve(c.target())
	if err != nil {
		return err
	}
	return withClient(v, use)
}

func (c call) volumeName(context.Context) error {
	v, err := llapi.Resolve(c.target())
	if err != nil {
		return err
	}
	return c.returnText(v.Name)
}

// returnText leaves the caller's buffer alone unless all of s fits.
func (c call) returnText(s string) error {
	if C.size_t(len(s)) >= c.text_size {
		return format.Errorf(syscall.ERANGE, "the result needs %d bytes, and the buffer has %d", len(s)+1, c.text_size)
	}
	copyText(c.text_out, len(s)+1, s)
	return nil
}

// copyText stores as much of s as fits in size bytes with a NUL.
func copyText(to *C.char, size int, s string) {
	b := unsafe.Slice((*byte)(unsafe.Pointer(to)), size)
	b[copy(b[:size-1], s)] = 0
}

func copyName(to *[C.LLAPI_NAME_SIZE]C.char, name string) { copyText(&to[0], len(to), name) }

func nanoseconds(t time.Time) C.uint64_t {
	if t.IsZero() {
		return 0
	}
	return C.uint64_t(t.UnixNano())
}
