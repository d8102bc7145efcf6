// Package feeds tests filesets, feeds and FIDs through a running server, in
// each capture mode.
package feeds
