// Package released pins what users, their programs and other versions of llfeed rely on.
//
// Each surface, such as the command line or the C header, is described as a sorted list of
// one-line facts, and compared with its file in testdata. A fact that is pinned must hold for
// ever. A fact that is not pinned yet fails too, so that nothing is released by accident:
// `make pins` adds it, and never removes a line.
//
// The facts come from outside: from running the programs, from the compilers and from the
// protobuf descriptors. They name no file and nothing private, so the code is free to move.
// The tests need neither root nor the history of the repository.
package released
