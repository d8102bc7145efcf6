// Package watch records a tree's changes from fanotify, after they have happened.
//
// It connects three things, and decides nothing about entries itself:
//
//	kernel/fanotify  ->  source (source.go)  ->  reconcile.Reconciler  ->  changelog
//
// A Group has one mark, which covers the whole file system and asks only for what the
// consumers' masks need. The source empties the kernel's queue, gives handles their FIDs and
// pids their processes, and drops the server's own events. The Reconciler makes entries of
// the rest. It sees the tree, the log and the filesets through the adapters in adapters.go.
// A Watcher runs the two, and passes their state on at a restart (handover.go).
//
// Two invariants hold. Reading never waits for recording, because the kernel merges and at
// last drops the events that stay in its queue. And no event is dropped quietly: a source
// that loses one gives up all that it holds, and the Reconciler records a gap.
package watch
