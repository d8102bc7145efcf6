// Package waiting tests what clients do while their server is stopped by a signal.
//
// A client gives up after 10 s, so each test starts all of its clients at once, and the
// tests run in parallel.
package waiting
