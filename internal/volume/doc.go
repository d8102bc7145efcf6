// Package volume assembles a volume from its parts, starts it, hands it over in a restart, and stops it.
//
// A start goes from what can be refused to what users notice:
//
//  1. The back end is picked by its name, and checks the directory. Nothing else here knows the
//     modes: all other code asks the back end's abilities.
//  2. The files, the home and the state are opened and locked (files.go).
//  3. The definitions are loaded, and the log and undo recover (parts.go).
//  4. The capture begins, then the work in the background, and last the control socket.
//
// Each step adds its clean-up to a list, which a stop or a failed start runs in reverse. A restart runs
// none of them: it leaves the state on disk as a kill would, and the next program takes steps 2 to 4
// with what it has inherited (restart.go, successor.go).
//
// The sub-packages have one job each: statedir finds and locks the state, home announces the volume,
// define changes filesets, feeds and undo, and inspect checks and repairs a state. Package control
// serves the socket, and is known here only as a Frontend.
package volume
