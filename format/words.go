package format

import "strconv"

// Type is the kind of event, the C enumeration t_create ... t_admin.
type Type uint32

// The types of entry.
const (
	TypeCreate Type = iota
	TypeUnlink
	TypeOpen
	TypeClose
	TypeRead
	TypeWrite
	TypeAttrib
	TypeRename
	TypeLink
	TypeAdmin
)

var typeWords = [...]string{"create", "unlink", "open", "close", "read", "write", "attrib", "rename", "link", "admin"}

func (t Type) String() string {
	if int(t) < len(typeWords) {
		return typeWords[t]
	}
	return "type" + strconv.FormatUint(uint64(t), 10)
}

// Flags qualify an entry.
type Flags uint32

// The flags of an entry.
const (
	FlagFinished      Flags = 1 << iota // the last writer closed a new or changed file
	FlagLastLink                        // the removed or replaced file has no name left
	FlagReplaced                        // the rename replaced Entry.Other
	FlagMovedIn                         // the rename entered the feed's fileset
	FlagMovedOut                        // the rename left the feed's fileset
	FlagRescan                          // found by a scan, not seen to happen
	FlagUncertain                       // the server died during it, and the tree cannot tell whether it happened
	FlagPathTruncated                   // a path lost its beginning
	FlagRecovered                       // written after the server died
	FlagExchange                        // the rename swapped the file with Entry.Other
	FlagUnlinked                        // the file was reached by descriptor, and Path is no longer its name
	FlagRollback                        // done by a rollback
)

var flagWords = [...]string{
	"finished", "last_link", "replaced", "moved_in", "moved_out", "rescan",
	"uncertain", "path_truncated", "recovered", "exchange", "unlinked", "rollback",
}

// Words returns the names of the flags that are set.
func (f Flags) Words() []string { return bitWords(uint32(f), flagWords[:]) }

// Changed says which attributes an operation set.
type Changed uint32

// The attributes.
const (
	ChangedMode Changed = 1 << iota
	ChangedOwner
	ChangedGroup
	ChangedAtime
	ChangedMtime
	ChangedSize
	ChangedXattr
)

var changedWords = [...]string{"mode", "owner", "group", "atime", "mtime", "size", "xattr"}

// Words returns the names of the attributes.
func (c Changed) Words() []string { return bitWords(uint32(c), changedWords[:]) }

func bitWords(bits uint32, names []string) []string {
	var words []string
	for i, name := range names {
		if bits&(1<<i) != 0 {
			words = append(words, name)
		}
	}
	return words
}

// Event says what an admin entry reports.
type Event string

// Events that reach the feed concerned whatever its mask.
const (
	EventGap     Event = "gap"     // changes went unseen; a rescan follows
	EventGapEnd  Event = "gap_end" // the rescan is complete
	EventAborted Event = "aborted" // the feed stopped recording
)

// Events that reach feeds with MaskAdmin.
const (
	EventFilesetNew     Event = "fileset_new"
	EventFilesetAdd     Event = "fileset_add"
	EventFilesetRemove  Event = "fileset_remove"
	EventFilesetDestroy Event = "fileset_destroy"
	EventFeedNew        Event = "feed_new"
	EventFeedResume     Event = "feed_resume"
	EventFeedDestroy    Event = "feed_destroy"
	EventUndoOn         Event = "undo_on"
	EventUndoOff        Event = "undo_off"
	EventEpochMark      Event = "epoch_mark"
	EventRollback       Event = "rollback"
	EventReplicaAdd     Event = "replica_add"
	EventReplicaRemove  Event = "replica_remove"
	EventReplicaPromote Event = "replica_promote"
	EventPermitTake     Event = "permit_take"
	EventPermitRelease  Event = "permit_release"
	EventPermitEvict    Event = "permit_evict"
)
