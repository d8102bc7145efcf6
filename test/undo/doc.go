// Package undo tests undo and rollback from outside, on real servers.
package undo
