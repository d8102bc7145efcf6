// Package llog stores records in a catalog of append-only files, after the
// design of Lustre's llog. It knows nothing of what the records mean.
//
// Each of those files is a plain log. Records are appended to the last one. In the others, which
// have ended, records can be cancelled: long runs of them are punched out, and a log with none
// left is dropped. A record keeps its Address through all of that.
//
// What holds after a crash at any point:
//
//   - Everything appended before a Sync that returned is there. Of the rest a
//     prefix is, in whole records.
//   - A log's header says how far it was synced, so a bad record beyond that
//     point is a torn tail and is cut, and one before it is damage and is reported.
//   - A cancelled record may come back, but a live one is never removed.
//
// A full disk is not a failure: see reserve.go, and for what follows that, hold.go.
// The stored layouts head record.go, header.go and listing.go.
package llog
