// Package selection works out which files and names belong in a batch.
//
// An Outline says how a fileset lies in its volume. A Scope lays that over the tree at one
// boundary, and so says which files the other side is to have. A Selection then finds those
// of them that have changed: from the log where that is complete, and by a scan where it is not.
//
// A scaffold is a directory that is not in the fileset, but leads to a part of it. A replica
// has the scaffolds too, each with only the names that lead on.
//
// The package reads the tree only as it was at the boundary, and changes no file. It selects
// nothing outside the fileset and its scaffolds, which is what keeps a replica to those.
package selection
