// Package wire is the vocabulary that a replica and its master share: how files, positions
// and blocks are named in the messages of rpc/peer.proto, and how large those may be.
//
// Neither side trusts the other. So whatever is decoded here is either checked, and refused
// with a Violation, or documented as something that the peer may have made up.
package wire
