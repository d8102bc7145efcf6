// Package posix tests the mount as a file system, with and without
// --audit-refusals. Most tests also run on a plain directory, which proves that
// what they expect is what Linux does.
package posix
