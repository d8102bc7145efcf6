// Package replica keeps filesets in step between volumes.
//
// A link is one volume's side of one replica. The replica dials its master, and on that
// connection one side at a time sends batches: the master, or the replica while it holds the
// permit. A batch is the state, at an epoch boundary, of all that has changed since the last one.
//
// This package runs the links, and decides when things happen. Its sub-packages do one thing each:
//
//	identity   the volume's key and certificate
//	transport  connections, over gRPC
//	wire       how files and positions are named in messages
//	cursor     how far each side has come, and the applying of a batch
//	selection  which files belong in a batch
//	send       the transfer of a batch, from the sender's end
//	receive    the same from the receiver's end, up to the stage
//	aside      the copy of work that the master cannot take
//	permit     who may write, as a pure state machine
//
// # Crashes
//
// What must hold after any crash decides the order of the writes:
//
//   - The receiver stores its cursor with the batch, and only then confirms it. Only then does
//     the sender let its records go.
//   - A change to a link's record is stored before it is put in force, so nothing is done or
//     promised that a restart would forget. Package permit has what follows from that for permits.
//   - Work that the master cannot take is copied aside before anything overwrites it.
//
// # Locks
//
// The locks are taken in this order, and each one's comment says what it guards:
//
//  1. Config.Defining, which a session may also take, but only where nothing waits for it
//  2. registry.changing
//  3. masterSide.session on a master; holder.commanding and then holder.renewing on a replica
//  4. link.applying
//  5. monitor.storing, or backlog.mu, or the locks of the mount, undo and the log
//  6. monitor.mu, registry.mu and staleSizes.mu, under which no other is taken
//
// The mount's users reach this package through Peers. They take only the locks of the last
// line, and none of those is held while anything is stored. Nor does this package store
// anything while it has the log's operations paused.
package replica
