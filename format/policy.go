package format

import "time"

// DefaultAbortSize is the abort size that lfs gives a new feed.
const DefaultAbortSize = 1000

// Policy says what a feed records and how long it waits for its consumer. A
// limit of 0 is off.
type Policy struct {
	Mask Mask
	// EntryTimeout cancels an entry that has waited this long.
	EntryTimeout time.Duration
	// AbortTimeout destroys the feed once entries have waited this long with no acknowledgement.
	AbortTimeout time.Duration
	// AbortSize stops recording once more entries than this are unconsumed.
	AbortSize uint64
	// RateLimit reports consecutive entries of one type, file, user and result once.
	RateLimit bool
	// Users, if not empty, limits the feed to what these uids do.
	Users []uint32
	// Exclude holds globs of paths to leave out. A glob without a slash is tried
	// on each component below the volume's directory; one with a slash on the
	// whole path, absolute or relative to that directory. What is below an
	// excluded directory is excluded too.
	Exclude []string
}
