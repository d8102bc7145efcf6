// Package cli is what lfs and feedcat share as programs: running a command line, reading its
// values, and printing for people and for scripts. The commands themselves are in cmd.
//
//	env, run, usage, failures        the process's streams; errors and exit statuses
//	flags, units, users, broker      the values of flags
//	text, pathlist                   files that people write, in any encoding
//	cell, table, grid, json          results
//	progress, waiting                what is shown, and done, while a server is slow
//	complete, names, suggest         shell completion and "did you mean"
//
// Every command can rely on these:
//
//   - Its exit status is the errno of the error that it returns, or ExitUsage.
//   - It knows its process only through Env, so a test can run it in memory.
//   - A terminal gets rounded values, titles and colour. A pipe gets exact values, a line for
//     each result. Names may hold any bytes, and are quoted so that none can drive a terminal.
//   - The placeholders in its help, such as FEED or PATH, decide how its arguments are
//     completed and which servers are waited for. It needs no code for either.
package cli
