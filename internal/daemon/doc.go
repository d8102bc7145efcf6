// Package daemon is about the process that a server runs in, and knows nothing of volumes.
//
//   - Spawn puts a server into the background once it is ready. Go cannot fork, so the program runs
//     itself again, and relays that child's complaints until it has started.
//   - Program and Inheritance replace the program and keep the process, for lfs restart. Until the
//     new program answers a user, it can execute the old one again.
//   - Log directs the server's messages to the journal, a bounded file or stderr.
//   - Ready and LeaveCaller speak to systemd, and Tune sets the Go runtime up.
//
// A server holds no descriptor that its caller's shell has passed on, and passes to a successor only
// those that the handover message lists.
package daemon
