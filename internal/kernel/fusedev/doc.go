// Package fusedev serves a FUSE connection: it reads /dev/fuse, and has go-fuse
// parse each request and call a fuse.RawFileSystem.
//
// One worker at a time has the turn to read. It gives the turn up, handles the
// request itself, and takes the turn back, so a run of quick requests stays on
// one thread. Only if it is slow to come back does another worker take over.
//
// Having a single reader also gives an order. A RELEASE is handled without
// giving up the turn, so it is complete before any later request starts, and
// an INTERRUPT is never read before its request has a known worker.
//
// A large READ is spliced from the file if the file system is a Splicer.
//
// A file system must keep these rules:
//
//   - Release is quick, and never waits for another request, as Barrier,
//     InvalidateEntry and InvalidateData may.
//   - Node ids 0 and 2^64-1 are not used.
//   - Nothing that a handler is passed, except strings, outlives the call.
//   - Files may still be open at the end, because the kernel drops the RELEASEs
//     that it has queued at an unmount. Init and OnUnmount are never called.
//
// A panic in a handler ends the process. The handler may have left locks held
// or a change half made, and a restart recovers from that as from a kill.
package fusedev
