// Package unmerge works out operations from the events of a kernel without FAN_RENAME.
// It makes no system call: it is given events and a look at their names, and returns steps.
//
// Two invariants hold. A step that is not flagged as uncertain has happened. And replaying
// the steps ends with the names that the look found, unless one of them is Ambiguous.
//
// # What the kernel gives
//
// An event on a name gives a thread, a directory and the name, but no file, and nothing
// ties the halves of a rename together. The file shows only in the events that its thread
// queues before and after, in this order:
//
//	open(O_CREAT)  CREATE(name)  OPEN(name, file)
//	mkdir, symlink CREATE(name)
//	link           ATTRIB(file)  CREATE(name)
//	unlink         ATTRIB(file)  DELETE(name)
//	rmdir          DELETE(name), with DELETE_SELF(directory) once nobody holds that
//	rename         MOVED_FROM(old)  MOVED_TO(new)  ATTRIB(replaced file)  MOVE_SELF(file)
//	exchange       two renames, which replace nothing
//
// An event may be merged into a queued one of the same thread with the same things in
// parentheses, and then only adds its bit there. So an event's place in the queue is that
// of its first operation. Each further bit stands for a later one, and any of them may have
// been repeated.
//
// # Terms
//
//	hidden      An operation is hidden if its event was merged into an earlier one.
//	window      The events between two moments at which the queue was empty. Nothing
//	            merges from one window into another.
//	burst       The events of one thread in one window. Only they can hide each other.
//	batch       The whole windows that one call of Explain is about.
//	look        What each of the batch's names led to when it was looked up, after the batch.
//	look-ahead  The events after the batch, up to the end of the look.
//	holder      The file that has a name, according to the steps so far.
//	doubted     A name is doubted while a hidden operation may have changed its holder.
//
// # The passes
//
//  1. The index (index.go) links the events by thread and by name, and marks those that can
//     hide an operation.
//  2. The renameMatcher (rename.go) pairs the halves of renames, where all other partners
//     can be ruled out.
//  3. The removalMatcher (removal.go) finds the names of the directories that are gone, in
//     the same way.
//  4. The explainer (explain.go) goes through the events, and emits the steps that they
//     prove. Its tracker (tracker.go) knows each name's holder. Where an event or the look
//     shows another file there, uncertain steps lead to that.
//
// Uncertain steps will not do for the move of a directory, which other paths depend on. One
// that cannot be proved is Ambiguous.
package unmerge
