// Package mutate is the one place in which a server changes its tree. A user's request to a
// mount, a step of a rollback or a batch, and a move between volumes all describe what they
// do as an [Operation], and go through the same steps:
//
//  1. If a file takes another's name, the fileset marks that it inherits are stored, so that
//     no crash leaves the name outside its filesets.
//  2. The journal saves the images that undo needs.
//  3. The log records the intent, so that recovery knows what may have happened.
//  4. The caller acts on the tree.
//  5. The log records the entry, which settles the intent.
//  6. The marks pass to the new file, and the store forgets those that are no longer needed.
//
// [Mutator.Apply] takes the first four steps. If one of them fails, it unwinds those before
// it: no intent stays open, no image holds its segment, and no mark stays stored. Otherwise
// the change stands. The caller adds to the event what only the outcome can tell, and
// [Applied.Record] takes the last two steps.
//
// The caller keeps paths and membership still from before it describes the operation until
// that is recorded: between the log's BeginOperation and EndOperation or, to exclude every
// other operation, inside [Mutator.Paused]. Every writer waits for a pause, so nothing is
// stored during one: Paused moves the commits of steps 1 and 6 outside it.
//
// Each request to a mount comes through here, so the package allocates nothing of its own.
package mutate
