// Package rpc is what a volume's server and its clients share: the protocol, the translation of
// errors and values, and where a server is found. It holds no policy of either side.
//
// The protocol is in the .proto files, from which 'make generate' writes the .pb.go files.
// Programs of different versions talk to each other, so a field's number and meaning never
// change. A path is bytes and not a string, as it need not be UTF-8.
//
// An error crosses the socket with its errno and its message: see [ToStatus] and [FromStatus].
package rpc
