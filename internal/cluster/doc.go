// Package cluster shares the names of filesets, and feeds that every volume has, through a
// JetStream key-value bucket. Each volume also reports its status there.
//
// A volume copies each definition into its own state, and records from that alone, so it needs
// the broker only for changes. A change is a compare-and-set on one key.
//
// Whoever can write the bucket is not trusted with files: a definition has no members and no
// owner, and a feed's name stays with its fileset.
//
// A definition ends only by saying so. One that is merely absent, as from a bucket that was
// lost, is written again by the volumes that have it.
package cluster
