// Package feedfs is the file system of feed files: one flat, read-only
// directory with a file for each feed.
//
// Reading a file consumes its feed. What a read returned is acknowledged by the
// next read, or by the reading process closing the file, and by nothing else.
// Where the kernel leaves doubt, the entries are delivered again.
package feedfs

import "github.com/llfeed/llfeed/format"

// Feed describes one file. None of it changes while the feed exists.
type Feed struct {
	ID      uint64 // never reused, and below 2^62
	Name    string
	Owner   uint32
	Created format.Time
}

// Feeds is what the directory shows. Its methods are called concurrently.
type Feeds interface {
	List() []Feed
	Lookup(name string) (Feed, bool)
	// Open gives EBUSY if the feed has a reader, and ENOENT if it does not exist.
	Open(name string) (Session, error)
}

// Session is one reader's hold on a feed. Calls of its methods never overlap,
// and none follows Close.
type Session interface {
	// Read fills buf with whole entries and returns the last one's number,
	// without blocking. It gives EAGAIN if there are none, EINVAL if the next
	// does not fit, and io.EOF once the feed is destroyed.
	Read(buf []byte) (n int, last format.Seq, err error)
	// Ready returns a channel that is closed when Read would not give EAGAIN.
	Ready() <-chan struct{}
	// Ack consumes the entries up to seq. Once the feed is destroyed it may
	// give io.EOF or ENOENT.
	Ack(seq format.Seq) error
	// Skip makes a new session go on after an entry that an earlier one has delivered.
	Skip(seq format.Seq) error
	Close()
}
