// Package capture is the interface between a volume and the back end that sees its changes.
//
// A volume never asks which back end it has. It reads the back end's Abilities, which are plain
// data, and otherwise calls only Backend and Capture. A new back end is a folder beside mount and
// watch, and a line in the table of package volume.
//
// A capture begins in two steps, so that a start which is refused has changed nothing:
//
//  1. Backend.Prepare, or Backend.Inherit in a restart, does whatever can fail early.
//  2. The volume opens its state and recovers its log. Then it calls Prepared.Begin.
//
// From the return of Begin until Close or Suspend, each change to the files is in the log, or is
// covered by a gap, or has a cause that Capture.Problems names.
package capture
