// Package access lends a mount's operations the rights of their callers.
//
// A mount works in one of two modes. By default the kernel has already decided who may do
// what, and an operation only takes on its caller's ids, so that new files and used space are
// the caller's. With audit the kernel checks nothing, so that refusals can be seen. Each
// operation is then tried with all of its caller's credentials, and this package also makes the
// checks for what the kernel does without asking: opening a FIFO, connecting to a socket,
// following a link.
//
// A thread has a caller's credentials only inside [Proxy.As], and the server's at all other
// times. Where a caller's rights cannot be known, it gets no more than a plain directory would give.
package access
