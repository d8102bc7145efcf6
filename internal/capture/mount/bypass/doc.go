// Package bypass finds the ways by which a directory can be reached without passing through our
// mount on it: other mounts of its file system in any namespace, overlays, exports of the kernel's
// NFS server, and what processes have open.
//
// The rules are pure functions of mount tables. A Finder gathers their input from /proc, and sends
// no request to any mount. A Monitor runs a Finder for as long as the mount is served.
//
// From the first sight of a way to the volume's files until a look at everything finds none, there
// is an exposure: the kernel caches nothing, and status has a problem. Feeds get a gap at each end
// of it, which reaches back to the last time at which there was known to be no way.
package bypass
