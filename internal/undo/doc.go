// Package undo decides which filesets can be rolled back, and how far.
//
// The work is done below it: package journal keeps what operations destroy, snapshot works
// out how the tree was, and restore changes it back. This package holds the policy. It turns
// undo on and off, keeps it within its limits, names boundaries, and takes a rollback from
// the request to the end, across a crash if need be.
//
// These hold at all times:
//
//   - Each fileset with undo has a horizon, and every change to it after that has its images.
//     Whatever gives images up moves the horizon first.
//   - A time in which changes could go unrecorded is a window. A rollback across one looks at
//     ctimes, and refuses if anything was changed in it.
//   - A rollback is stored before its first step, and the next start finishes it.
//   - An operation is never refused for the sake of undo that could be given up.
package undo
