package permit

import (
	"time"

	"github.com/llfeed/llfeed/format"
)

// MasterEffect is something that a master must do.
type MasterEffect interface{ masterEffect() }

type (
	// RefuseWrites makes the master's users unable to change the fileset.
	RefuseWrites struct{}
	// AllowWrites makes them able again.
	AllowWrites struct{}
	// AwaitFileClock waits until each later change will have a ctime after Time, since
	// conflicts are found by ctime.
	AwaitFileClock struct{ Time format.Time }

	// ReportGrant tells administrators and feeds that the permit has been granted.
	ReportGrant struct{ Lease time.Duration }
	// ReportEviction tells them that the holder has been evicted.
	ReportEviction struct{ Why string }
	// ReportReturn tells them that the permit is free again.
	ReportReturn struct{}
)

func (RefuseWrites) masterEffect()   {}
func (AllowWrites) masterEffect()    {}
func (AwaitFileClock) masterEffect() {}
func (ReportGrant) masterEffect()    {}
func (ReportEviction) masterEffect() {}
func (ReportReturn) masterEffect()   {}

// HolderEffect is something that a holder must do.
type HolderEffect interface{ holderEffect() }

type (
	// Feed feeds the Holder another event, and carries out its effects. That is how a change of
	// state waits for the success of the effects before it.
	Feed struct{ Event HolderEvent }

	// StartJournal begins a new record of the holder's changes, in place of any that a crash has left.
	StartJournal struct{}
	// EndJournal ends that record.
	EndJournal struct{}
	// NoteLastWrite stores that the files have been the holder's to change up to now, so that
	// its writes are not taken for ones made while it was not mounted.
	NoteLastWrite struct{}
	// FlushMappings has the kernel write out shared mappings, while that is still allowed.
	FlushMappings struct{}

	// Renew feeds RenewalStarted, once no other renewal is under way. If the master refuses,
	// it feeds RenewalRefused and succeeds.
	Renew struct {
		Permit ID
		Lease  time.Duration
	}
	// AskRenewal asks the master for a new lease, and fails unless it gets one.
	AskRenewal struct {
		Permit ID
		Lease  time.Duration
		Unsent Unsent
	}

	// SendBatch sends all that is unsent, and fails unless the master commits it. If the reason is
	// a conflict, the holder feeds Conflict.
	SendBatch struct{}
	// SetAside copies all that is unsent out of the tree, and has the master's next batch
	// compare every file.
	SetAside struct{ Why string }
	// SendRelease hands the permit back, and fails unless the master answers.
	SendRelease struct{ Permit ID }

	// HangUp fails, which ends the connection that the event came from.
	HangUp struct{ Why string }
	// Reconnect ends the connection if there is one, and makes the next without a pause.
	Reconnect struct{}
)

func (Feed) holderEffect()          {}
func (StartJournal) holderEffect()  {}
func (EndJournal) holderEffect()    {}
func (NoteLastWrite) holderEffect() {}
func (FlushMappings) holderEffect() {}
func (Renew) holderEffect()         {}
func (AskRenewal) holderEffect()    {}
func (SendBatch) holderEffect()     {}
func (SetAside) holderEffect()      {}
func (SendRelease) holderEffect()   {}
func (HangUp) holderEffect()        {}
func (Reconnect) holderEffect()     {}
