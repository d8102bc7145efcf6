// Package operations tests what administrators and their scripts rely on: Lustre's
// commands, metrics, health checks, the server's messages and feedcat's log files.
package operations
