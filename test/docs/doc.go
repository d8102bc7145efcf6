// Package docs runs the examples of README.md and of every page under docs/.
//
// A page's blocks run in order, as one bash script that stops at its first failure,
// as root at a terminal of 80 columns. Each page gets a throwaway system with llfeed
// installed, no network but loopback, and an empty /srv/data. That is mounted, unless
// the page mounts or watches it itself. A fence's first line decides:
//
//	```sh            run; every command must succeed and end
//	```console       the same for lines that begin with "$ "; the rest is their output
//	```c, ```go      a whole program: built as ./example for the blocks that follow
//	```sh norun      not run, but its lfs and feedcat lines must parse
//	<!-- setup: COMMANDS -->   run, unseen by readers
//
// Blocks of other kinds are left alone. In output, "..." matches anything, and FIDs,
// times, ages, pids, epochs, the host and spacing may differ.
package docs
