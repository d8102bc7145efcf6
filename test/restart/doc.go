// Package restart tests lfs restart, in which the installed program takes over from a server.
package restart
