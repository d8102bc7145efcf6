// Package process says who is behind a pid, and lets a thread act as them. It is the only
// package that fills in a format.Caller from what the kernel knows, so that a mount and a
// watch describe one process alike.
//
// There are three ways to ask, by what is known of the process:
//
//   - It waits for our reply, as the sender of a FUSE request does. The request gives a
//     thread and its file-system ids, and Identify, Lookup and InSyscall add the rest.
//   - It acted a moment ago, as the cause of a fanotify event did. The event gives only a
//     pid, which may have passed to another process since. A Ref stands for the right one.
//   - It is at the other end of a Unix socket. PeerOf says who it was when it connected.
//
// A Thread takes on a caller's credentials.
//
// Three rules hold throughout:
//
//   - Nothing is guessed. What cannot be learned about the right process is left unknown.
//   - Capabilities that are held in another user namespace give no rights. task.loggedCaps
//     decides which of them an entry shows.
//   - The sender of a request may be in the middle of an exec, and hold locks while it waits
//     for the reply. Identify and Lookup therefore read no file that takes those locks, as
//     /proc/PID/stat does.
package process
