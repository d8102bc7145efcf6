// Lfs records what happens in a directory, and manages its filesets and feeds.
//
// A command reads its flags, calls llapi and prints the answer; the rules are the server's.
// Only the commands that start a server, or work on a volume that has none, use package volume.
// Beside those, 'lfs mv' borrows from the server to give a directory its attributes.
// Package cli has what all commands can rely on, such as exit statuses and completion.
//
// Each command has a file that is named after it: 'lfs feed new' is in feed_new.go, and the
// group 'lfs feed' in feed.go. These files are shared:
//
//	main.go        what the program is, by the name that it runs under
//	root.go        the list of top-level commands, by their section of the help
//	choose.go      which volume a command's arguments name
//	query.go       --json, lists and cells, for commands that report
//	repeatable.go  --if-exists and --if-not-exists
//	deliver.go     --drain and signals, for commands that run a sink
//
// To add a command:
//
//  1. Write its file, with a function that returns the cobra.Command. epoch_list.go is a small
//     query to copy, and epoch_unmark.go a small change.
//  2. Add that function to the list in its group's file, or in root.go.
//  3. Say in scripting_test.go how it can be repeated, and add it to jsonCommands in test/released
//     if it has --json.
//  4. Run 'make generate pins', which writes its man page from its help, and pins its flags.
//
// A new call to the server is declared in package rpc, served in package control, and wrapped
// in llapi. For a new sink, see package sink.
package main
