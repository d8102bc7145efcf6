// Package watch tests what is particular to lfs watch. What it shares with a mount
// is in the feed and command tests, which run in both modes.
package watch
