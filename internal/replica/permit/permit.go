package permit

import (
	"cmp"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

const (
	// DefaultLease is the length of a lease for which none was asked.
	DefaultLease = 30 * time.Second
	minLease     = time.Second
	maxLease     = 30 * 24 * time.Hour

	// RequestTime is how long a request about the permit stays valid.
	RequestTime = 10 * time.Second
	// PollInterval is how often the caller must look at a lease that is running. Timers would
	// not do, as they stand still while the machine sleeps.
	PollInterval = 100 * time.Millisecond
)

// ID numbers the times that a link's permit was granted. 0 is none.
type ID uint64

// Record is what each side stores of a permit, from its grant until it is handed back.
// Outside of that time it is zero.
type Record struct {
	ID    ID            `json:"id"`
	Lease time.Duration `json:"lease"`

	// Evicted is when the master took the permit back, and its users could write again.
	Evicted format.Time `json:"evicted,omitempty"`
	// Touched is the time after which the master's files were changed while it was not mounted.
	Touched format.Time `json:"touched,omitempty"`

	// Until is when the holder must stop writing.
	Until Moment `json:"until,omitzero"`
	// Returning says that the holder has stopped writing, so as to hand the permit back.
	Returning bool `json:"returning,omitempty"`
	// Scaffolds are the holder's directories that only lead to the fileset. It cannot change them.
	Scaffolds []format.FID `json:"scaffolds,omitempty"`
}

// Exists reports whether there is a permit, in whatever state.
func (r Record) Exists() bool { return r.ID != 0 }

// Equal reports whether two records are the same.
func (r Record) Equal(other Record) bool {
	sameGrant := r.ID == other.ID && r.Lease == other.Lease && slices.Equal(r.Scaffolds, other.Scaffolds)
	sameOnMaster := r.Evicted == other.Evicted && r.Touched == other.Touched
	sameOnHolder := r.Until == other.Until && r.Returning == other.Returning
	return sameGrant && sameOnMaster && sameOnHolder
}

// ContestedSince returns from when changes on the master can conflict with the holder's, or 0.
func (r Record) ContestedSince() format.Time { return cmp.Or(r.Touched, r.Evicted) }

// State is what users are told of a permit.
type State string

// These are the states of a permit.
const (
	Held      State = "held"
	Lapsed    State = "lapsed"    // the holder's lease has run out, but may yet be renewed
	Returning State = "returning" // the holder is handing it back
	Evicted   State = "evicted"   // the master has taken it back
)

// Status describes a permit that exists.
type Status struct {
	State State
	Lease time.Duration
	// Until is the time of day at which the right to write ends or has ended, if that is known.
	Until format.Time
}

// Violation is the error for an event that only a peer which breaks the protocol can cause.
type Violation string

func (v Violation) Error() string { return string(v) }

// CheckLease gives EINVAL for a length that no lease may have.
func CheckLease(lease time.Duration) error {
	if lease < minLease || lease > maxLease {
		return format.Errorf(syscall.EINVAL, "a lease must be from 1 s to 30 days")
	}
	return nil
}

// CheckDeadline gives ETIMEDOUT for a request that has come late. Both are readings of the master's clock.
func CheckDeadline(deadline, clock time.Duration) error {
	if clock > deadline {
		return format.Errorf(syscall.ETIMEDOUT, "a request has come after its deadline")
	}
	return nil
}

// CheckRequest refuses a request for a lease that has come late, or asks for a bad length.
func CheckRequest(lease, deadline, clock time.Duration) error {
	if err := CheckDeadline(deadline, clock); err != nil {
		return err
	}
	return CheckLease(lease)
}
