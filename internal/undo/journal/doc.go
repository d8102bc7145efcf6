// Package journal keeps what operations are about to destroy.
//
// Before each operation on a mount it appends a record of images to the volume's log. An
// image says which file had a name, or what a file's attributes and bytes were. Old bytes and
// deleted files are too large for the log, and are kept in segments beside the tree.
//
// Undo and replicas both rest on these records, and tell the journal what they need: undo
// names the filesets whose old data is to be kept, and replicas ask for a record of every
// operation. How long anything is kept is for them to decide.
//
// These hold at all times:
//
//   - An image is in the log before its operation begins. It is true whether or not the
//     operation then happens, so no crash leaves one in doubt.
//   - The stored state lists a segment, and says that changes may be unsynced, before any
//     operation relies on that segment.
//   - Records and segments are freed only once the stored state no longer refers to them.
//   - An operation that goes without its images is reported to the Policy, and opens a Gap,
//     before it goes ahead.
//   - No mutex that an operation takes is held while the state is committed.
package journal
