// Package restore changes the tree into a state that images describe.
//
// A rollback takes its images from the journal. A batch from another volume is turned into
// images of the same kind, so one Plan and one runner serve both. A plan says which names to
// give back, which to clear, and which files to repair. The runner carries it out by ordinary
// operations, each with its own images and entry.
//
// These hold at all times:
//
//   - Planning changes nothing. A rollback is refused whole unless its plan passes every check.
//   - The runner's images come later than those that the plan was made from. So planning again
//     gives the same goal: work that was interrupted just starts again, and work that is
//     complete can itself be taken back.
//   - Names are given back from the top down, so a directory is never moved below itself.
//   - Other operations are paused for one step at a time, never for a whole plan.
package restore
