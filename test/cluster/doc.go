// Package cluster tests what several volumes do together: a real JetStream on loopback,
// shared definitions, and moves.
package cluster
