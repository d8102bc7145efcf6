// Package sink is what every sink is built on. A sink reads a feed and delivers its entries
// somewhere: package postgres to a database, nats to a stream, and command to a program.
//
// [Follow] attaches to the feed and hands the sink a [Session], and a new one after each failure
// that may pass. A Session also lets a sink look at the volume's tree: see [Session.List] and
// [Session.Locate].
//
// Every sink keeps to these rules:
//
//   - It acknowledges an entry only once the destination has it durably. So after a crash the
//     feed repeats entries, which [Position] recognises, and loses none.
//   - It sorts its destination's errors into three kinds: [Temporary] ones are retried for ever,
//     [MaybeTemporary] ones for 20 s, and any other ends the process. None is EINVAL, after which
//     systemd does not start a sink again, unless the command line is at fault.
//   - It reaches the server through llapi alone, and the tree through this package, which
//     follows no symlink and opens no file.
//
// To add a sink called NAME:
//
//  1. Make the package internal/sink/NAME, with a Destination type and a function
//     Deliver(context.Context, sink.Source, Destination) error that calls Follow.
//  2. Write cmd/lfs/sink_NAME.go, which turns flags into a Destination and calls deliver.
//     sink_postgres.go is a short one to copy.
//  3. Add its command to the list in cmd/lfs/sink.go. A sink can be run again at will, so
//     add NAME to the verbs that need no flag, in cmd/lfs/scripting_test.go too.
//  4. Run 'make generate pins' for its man page, and describe it in docs/sinks.md.
//
// The server does not change, and llfeed-sink@.service runs any sink.
package sink
