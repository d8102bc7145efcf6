// Package cursor remembers how far this volume and each of its peers have come with each
// other's changes, and keeps the journal for as long as they need it.
//
// For a peer that follows this volume there is a Follower: the end of the last batch that was
// sent, and of the last one that the peer has confirmed. For a peer whose batches are applied
// here there is a Receipt, with the position that the next batch must begin at.
//
// These hold at all times:
//
//   - The end of a batch is stored before the peer is told to commit it, so after any crash the
//     peer is at one of the follower's two positions.
//   - The records after a follower's Keep stay in the log. For what they cannot tell, there is a gap.
//   - A batch is stored as begun before its first step, and ends in the same commit that moves
//     the receipt. So the tree is at the receipt's position, or is known to be half way.
//   - Reading a cursor takes no lock, so nobody who only looks waits for a commit.
package cursor
