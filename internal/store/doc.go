// Package store keeps a volume's definitions in a bbolt database: what the volume is, its
// filesets, its feeds, and the notices that status shows. Each package that defines something
// declares a Table of its own type, and this one knows nothing of what the values mean.
//
//   - A change is durable when Update returns, whole or not at all. That takes a sync, so no lock
//     that operations need may be held across it.
//   - Damage is never passed off as a value: each has a checksum, and the whole file is verified
//     before bbolt sees it. What is sound in a damaged file can be salvaged.
//   - The file owns spare blocks, so that a few changes work on a full disk.
//
// Pairs is a second database, for what replicas remember of each file.
package store
