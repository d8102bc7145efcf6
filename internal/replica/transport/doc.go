// Package transport connects a replica to its master, with gRPC over mutual TLS.
//
// The replica dials, and opens one stream, a Conn. The master gives that a generation greater
// than any before, and each side drops the messages of other generations. Every message after
// the greeting carries its sender's epoch, which the receiver's epochs then pass.
//
// No error of gRPC leaves the package untranslated. Each becomes one with an errno, and IsLost
// tells a connection that has merely gone from one that the other side has ended for a reason.
package transport
