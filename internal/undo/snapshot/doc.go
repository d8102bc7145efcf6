// Package snapshot works out from the journal how the tree was, and what has changed in it.
// It only reads.
//
// All of it rests on one rule: the state at a boundary is the present one, overlaid with the
// earliest later image of each name, file and byte. Work that cancels out therefore costs
// nothing, and an image whose operation never happened does no harm.
//
//   - A History is that overlay.
//   - A Layout answers where things are and were, for planning while the tree holds still.
//   - A View reads the tree at a boundary while changes go on, for sending it to a replica.
//   - Changes are the names, files and bytes that differ between two positions.
package snapshot
