// Package units is what llfeed's systemd units cannot say for themselves: which file
// holds a volume's settings, what is in it, and which mounts a volume must wait for.
//
// systemd could read the settings, but it passes in silence over a file that it cannot
// find or read, and over a line that it does not understand. A directory that was to be
// watched would then be mounted over.
package units
