// Package commands tests lfs and feedcat as a script meets them: starting and
// stopping volumes, output, bad input, and who may use them.
package commands
