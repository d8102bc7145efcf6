//go:build !race

package harness

const buildDir = "fast"
