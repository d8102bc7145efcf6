// Package fileset decides which files belong to which named sets.
//
// A set is a collection of marks on files, by FID, each saying "included" or
// "pruned". The nearest mark on the way up from a file decides. So a marked file
// keeps its membership when it is renamed, and any other takes that of its new place.
// A file that replaces a marked one takes its marks over, because that is how editors save.
//
// The marks are in the store, and all of them are in memory too. What holds for both:
//
//   - A mark is stored before it takes effect in memory, so no crash loses a member.
//   - No lock of this package is held while the store commits, so asking about a file never
//     waits for the disk.
//
// A change has three steps: a Plan method works it out, Registry.Store makes it durable, and
// Registry.Install makes it take effect. Only the last needs operations to be paused.
package fileset
