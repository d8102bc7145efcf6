// Package llapi is the Go client of llfeed. It finds a volume's server, defines
// filesets and feeds there, translates between paths and FIDs, and reads feeds.
//
// Start with [Connect], or with [Resolve] and [Dial] to choose a volume without
// the environment. [Client.OpenFeed] reads one feed, and [Merge] several.
//
// # Errors
//
// An error is one line, and matches an errno with errors.Is:
//
//	ENOTCONN  no server, or the server stopped
//	EPERM     the caller is neither root nor in the volume's admin group
//	ENOENT    no such fileset, feed, path or FID
//	EEXIST    the name is taken
//	EBUSY     the fileset is in use, or the feed has a reader
//	EXDEV     the path is outside the volume
//	EINVAL    a bad name or policy, or doubt about which volume is meant
//	ETIMEDOUT the server has shown no sign of life for 10 s
//
// A call may take any time while its server is alive. One that timed out may still take
// effect when the server continues.
//
// A call whose context ends matches the context's error too.
//
// # Paths
//
// A path holds any bytes but NUL and may be longer than PATH_MAX. It is relative
// to the working directory at the time of the call. Symlinks are followed in all
// components but the last, and in that too if a slash comes after it.
package llapi
