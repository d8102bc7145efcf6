package format

import (
	"fmt"
	"time"
)

// Damage is a place in a volume's state that does not hold what was written there.
type Damage struct {
	File   string // relative to the state directory
	Offset int64
	Cause  string
}

func (d Damage) String() string {
	return fmt.Sprintf("%s is damaged at offset %d: %s", d.File, d.Offset, d.Cause)
}

// CheckReport is the outcome of verifying a volume's state.
type CheckReport struct {
	StateDir string
	Records  uint64 // the sound records of the log
	Damage   []Damage
}

// LogInfo describes one of the files of a volume's log.
type LogInfo struct {
	ID      uint64
	File    string // relative to the state directory
	Created time.Time
	Records uint32 // ever appended
	Live    uint32 // not cancelled
	Size    uint64
	Used    uint64 // disk space
}

// LogRecord is a record of a volume's log, decoded for an administrator.
type LogRecord struct {
	Log    uint64
	Index  uint32
	Offset uint64
	Size   uint64
	// Kind is intent, entry, settled, ack, commit, checkpoint, cancelled or lost.
	Kind   string
	Detail string // key=value pairs, which depend on the kind
	Entry  *Entry // of an intent or an entry; its number is in Detail, for each consumer
}
