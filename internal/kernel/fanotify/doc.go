// Package fanotify wraps the kernel's fanotify groups of the kind that report file handles:
// making a group, marking a file system, reading events and decoding them.
//
// It holds no policy. It does not choose what to ask for, drop an event, or say what one
// means for a tree, and it returns the kernel's errors as they are. Reading and decoding
// allocate nothing.
package fanotify
