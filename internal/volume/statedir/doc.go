// Package statedir finds, opens and locks the directory that holds a volume's state.
//
// That is DIR/.lustre, unless --state names another place. It holds:
//
//	definitions.db  the volume, its filesets and its feeds
//	log/            the catalog, the plain logs, the reserve and the run file
//	hints.db        names of files, for fid2path; it may be removed
//	pairs.db        which files here stand for which of a peer's
//	server.log      the messages of a server in the background
//	undo/           parked files and old data; it stays in DIR/.lustre even with --state
//	moves/          files on their way from another volume; it stays there too
//	damaged/        copies of what a repair has changed
//	feed            a symlink to the feed files, while the volume is watched
//	state.json      in DIR/.lustre, where the state is if it is elsewhere
//
// Only root can have written to a directory that this package opens, and one process at a time has
// a state. A directory that shows any sign of an earlier volume never begins a new one unasked: a
// start that has forgotten --state or --backing finds the volume, or is refused.
package statedir
