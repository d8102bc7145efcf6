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
// Package lockorder has their order. The mount's users reach this package through Peers, and
// take only monitor.mu, registry.mu and staleSizes.mu. No other lock is taken under those, and
// none of them is held while anything is stored.
package replica
