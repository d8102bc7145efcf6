// Package coverage tests that a volume never looks healthy while it misses something: access
// around its mount, subvolumes and mounts below it, or the state that it had before.
package coverage
