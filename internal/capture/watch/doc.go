// Package watch records a tree's changes from fanotify, after they have happened.
//
// One mark covers the whole file system. An event names a file by its handle, and
// its place by a directory's handle and a name. The rest follows from three facts
// about the kernel:
//
//   - A change to a name is queued while its directory is still locked. Events on
//     one name therefore come in their true order, and once we have had that lock,
//     whatever we saw in the directory before has its event in the queue.
//   - An event that equals a queued one in process, file and names is merged into
//     that. So a repeated operation vanishes, and a deletion can come too early, but
//     the first of each is in its place and nothing merges across an empty queue.
//   - A full queue drops events, and says so.
//
// Events are recorded in rounds, each ending at a moment when the queue was empty.
// A round replays them on a ledger of the names that they mention, and where merging
// may have hidden something it steers the ledger to what the tree held at that
// moment. What it cannot establish becomes a gap.
package watch
