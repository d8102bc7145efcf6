// Package layers checks the imports of every package against the table in docs/architecture.md.
package layers
