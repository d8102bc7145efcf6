// Package process finds out who sent a request, and lets a thread act as them.
//
// A FUSE request names a thread and its file-system ids; the rest comes from
// /proc. That thread may be in the middle of an exec, holding locks while it
// waits for the reply, so nothing here reads a file that takes them, such as
// /proc/PID/stat.
package process
