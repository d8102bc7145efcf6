// Package changelog records what happens in a tree, once, for all the consumers
// that want it.
//
// The order of writes follows from what must hold after a crash:
//
//   - An intent is written before its operation and settled after it, so recovery
//     knows every operation that may have taken effect.
//   - A consumer sees an entry only once its epoch has committed: first the tree's
//     names are synced, then the log with a commit record. What it has seen is
//     therefore true, and keeps its number.
//   - A record is cancelled only if a committed checkpoint shows it consumed.
//   - Whatever may have gone unseen gets a gap entry and a rescan.
//
// # A full disk
//
// On a full disk the catalog writes into its reserve, and refuses what can be refused. What
// cannot be, and deletions, it holds in memory once the reserve is used up. Held records
// commit when there is room again. They would not survive the process, so meanwhile the run
// file tells the next start to recover as from a power failure, with a gap.
//
// # The parts
//
// Other packages call Log, which hands each call to a part. A part has a field for each thing
// that it may touch, and uses only parts that are above it here:
//
//	consumerSet  the consumers and their positions
//	audience     who gets an event
//	epochs       the open epoch, and the numbering
//	pins         the intents and undo images that keep records in the log
//	rescanState  what a running rescan must learn from operations
//	runFile      what the next start is told about this one
//	appender     the end of the log, and its failure
//	writer       batches of records, which number the entries
//	committer    making epochs durable, and their entries visible
//	reclaimer    returning space, and keeping the log within its limit
//	recorder     the intents and outcomes of operations
//	rescanner    closing gaps
//	recovery     the work of one start
//
// One mutex, of rank lockorder.Log, guards the state that a batch changes in any of them, so
// that a batch takes effect at one moment. The first five parts have no other lock, and their
// methods need that mutex unless they say otherwise. The others point to it as mu.
package changelog
