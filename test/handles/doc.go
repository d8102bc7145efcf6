// Package handles tests the file handles of a mount, which are what an NFS client keeps.
package handles
