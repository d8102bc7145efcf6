// Package move renames a file from one volume to another on the same host.
//
// The source's volume is the originator, and goes through these steps:
//
//  1. It records that the move has begun, so that a crash leaves no copy behind.
//  2. It has the other volume, the replicator, stage a durable copy that users cannot see.
//  3. With its users held off, it checks that the file is unchanged, records its decision,
//     and removes the name durably. That is the moment of the move.
//  4. It tells the replicator until that has committed the new name, and cancels its record.
//
// After a crash the move goes on if it was decided and the name is gone, and is otherwise
// called off. So the file is never on both sides, and on one once both servers run.
//
// Every volume can play both roles. The package reaches its own mount through an interface, other
// volumes through the calls of the Move service, and changes names only through package mutate.
package move
