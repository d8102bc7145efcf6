// Package permit decides who may write a replicated fileset: its master, or one replica, the holder.
//
// It is a pair of pure state machines, Master and Holder, with no lock, clock, I/O or goroutine.
// Step takes an event and the time, and returns the next state and some effects. For each event
// the caller must, in this order:
//
//  1. Call Step, and stop if that returns an error. The state is then unchanged.
//  2. Store the next state's Record durably if it has changed, and stop if that fails.
//  3. Put the next state in force. No other event may come between steps 1 and 3.
//  4. Carry out the effects in order, and stop at the first that fails.
//
// Only the Record outlasts a restart, after which RestartMaster or RestartHolder gives the state.
// A crash may come between any two of those steps, and any message may be lost. Still:
//
//   - The master refuses its own users' writes, and stores the permit, before it grants it.
//   - The holder's lease ends before the master's. The holder counts from before it asked, less a
//     margin, and the master from when it answered. The two clocks need only run at about one rate.
//   - The holder stores that it has stopped writing before it hands the permit back.
//   - So both sides can write at once only after a revocation, and only until the lease ends.
//   - The holder forgets a permit only when its work is on the master, or has been set aside.
package permit
