// Package reconcile turns fanotify events, and looks at the tree, into the entries of a log.
//
// It makes no system call and starts no goroutine. The kernel, the tree, the log and the
// filesets are the interfaces in config.go, so all of it runs against a model in its tests.
//
// Two invariants hold. An entry that stands in for merged operations is flagged as uncertain.
// And replaying the entries in order ends in the true tree, or else there is a gap.
//
// # What the kernel gives
//
// An event names a file by its handle, and its place by a directory's handle and a name.
// The rest follows from three facts:
//
//   - A change to a name is queued while its directory is still locked. Events on one name
//     therefore come in their true order, and once we have had that lock, whatever we saw in
//     the directory before has its event in the queue.
//   - An event that equals a queued one in process, file and names is merged into that. So a
//     repeated operation vanishes, and a deletion can come too early, but the first of each
//     is in its place and nothing merges across an empty queue.
//   - A full queue drops events, and says so.
//
// # Terms
//
//	round       The recording of all events up to a moment at which the queue was empty.
//	look        A question to the tree. Its answer is of a later moment than the round's end.
//	look-ahead  The events after the round's end. They tell what changed before a look, and
//	            the next round begins with them.
//	view        What the entries so far have told consumers about the round's names.
//	holder      The file that has a name in the view.
//	doubted     A file is doubted if merging may have hidden a change to its names.
//
// # A round
//
// Say a process renames a to b, back to a, and to b again. The third event merges into the
// first, so the round has only two. Its parts, which round.go puts together, go to work in turn:
//
//  1. The timeline (timeline.go) takes the events, and files them by file and by name.
//  2. The verifier (verify.go) sees that the file came back to a name, doubts it, and looks
//     at both names. It finds the file at b.
//  3. The replayer (replay.go) applies the two events to the view (view.go). The view then
//     has the file at a, so the replayer moves it to b once more, with no event as the cause.
//  4. The reporter (report.go) makes an entry of each change to the view, with paths from
//     the locator (locate.go). The third rename is flagged as uncertain.
//
// On a kernel without FAN_RENAME, the inferrer (infer.go) first has package unmerge work out
// the operations, which then need no verifier. There a creation can go unseen, so that a
// rename is the first entry about its old name, and a deletion can follow its directory's.
package reconcile
