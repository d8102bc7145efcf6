// Package mount is the FUSE layer of a mounted volume. It passes each request to the backing
// directory, and records it in the changelog.
//
// # Where things are
//
// An [FS] assembles the parts that all requests share, and is what the rest of the server sees:
//
//	nodes.Table        what the kernel knows, and so the path of each request
//	nodes.Descriptors  the descriptors of nodes, and users' share of the limit
//	eventBuilder       events, for the consumers that could want them
//	recorder           entries that change nothing in the tree, and refusals
//	undoHooks          what undo must save, and retries after a rollback or a full disk
//	peerGuard          the changes that replicas and permits forbid
//	writeTracker       the entries of writes, which are held back
//	openFiles          open files, from their handle to their close entry
//	kernelCache        what the kernel may cache; bypassState and externalChanges take it back
//	applyLock          keeps users out while a peer's batch is applied
//
// A worker handles one request at a time. Its handlers (handlers.go) only pass each request to
// the type for its kind: lookupOps, createOps, nameOps, attrOps, openOps, dataOps or dirOps.
// These act with their caller's rights through package access, and change the tree only through
// package mutate.
//
// # Invariants
//
//   - An operation whose intent cannot be recorded is refused. Once it has happened, its caller
//     gets the true result, whatever becomes of the entry.
//   - A node's lock is held from an operation to its entry, so the entries about a file are in
//     the order of the events. The log's gate is held meanwhile, so their paths are true.
//   - While a file is open for writing, an intent stands for its writes and its close.
//   - The kernel caches for long only while every change passes through the mount.
//
// Package lockorder has the order of its locks.
package mount
