// Package mounts makes, finds, replaces and removes kernel mounts.
//
// Any mount may belong to a server that is dead, stopped, or this very process,
// so questions are put to /proc and not to the file system wherever that is
// possible. Paths are absolute and free of symbolic links, as Resolve returns
// them. Errors are format.Error values, fit to show to a user.
package mounts
