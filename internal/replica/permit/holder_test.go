package permit

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"
)

// script feeds events to a Holder, and notes what happens. Each effect succeeds, except for one.
type script struct {
	holder  Holder
	now     Now
	failing string   // the name of that effect
	trace   []string // the effects, and "store" for each change to the record
}

var errInjected = errors.New("the effect has failed")

func (s *script) feed(event HolderEvent) error {
	next, effects, err := s.holder.Step(event, s.now)
	if err != nil {
		return err
	}
	if !next.Record.Equal(s.holder.Record) {
		s.trace = append(s.trace, "store")
	}
	s.holder = next
	for _, effect := range effects {
		if err := s.carryOut(effect); err != nil {
			return err
		}
	}
	return nil
}

func (s *script) carryOut(effect HolderEffect) error {
	switch e := effect.(type) {
	case Feed:
		return s.feed(e.Event)
	case Renew:
		return s.feed(RenewalStarted{Lease: e.Lease})
	}
	name := strings.TrimPrefix(fmt.Sprintf("%T", effect), "permit.")
	s.trace = append(s.trace, name)
	if name == s.failing {
		return errInjected
	}
	return nil
}

// state sums a holder up: its permit's state, the end of its lease, and whether it must return.
func (s *script) state() string {
	h := s.holder
	if !h.Record.Exists() {
		return "none"
	}
	text := string(h.Status(s.now).State)
	if h.Writable(s.now.Clock) {
		text += fmt.Sprintf(" until %v in term %d", h.until, h.Term())
	}
	if h.recalled {
		text += ", recalled"
	}
	return text
}

func holderAfter(t *testing.T, h Holder, events ...HolderEvent) Holder {
	t.Helper()
	s := script{holder: h, now: at(0)}
	for _, event := range events {
		if err := s.feed(event); err != nil {
			t.Fatalf("%#v: %v", event, err)
		}
	}
	return s.holder
}

func TestHolderTransitions(t *testing.T) {
	grant := Granted{Permit: firstID, Lease: lease}
	none := RestartHolder(Record{}, at(0))
	granted := holderAfter(t, none, grant)
	held := holderAfter(t, granted, RenewalDue{})
	recalled := holderAfter(t, held, Recalled{})
	returning := holderAfter(t, held, Stop{})
	toResume := holderAfter(t, returning, Commanded{Command: Command{Resume: 10 * time.Second}})
	toSetAside := holderAfter(t, returning, Commanded{Command: Command{SetAside: true}})
	const (
		stillHeld = "held until 27s in term 2"
		handBack  = "SendRelease NoteLastWrite store EndJournal"
	)
	welcome := Welcomed{Permit: firstID}
	contested := Welcomed{Permit: firstID, Contested: true}

	for name, c := range map[string]struct {
		from        Holder
		event       HolderEvent
		elapsed     time.Duration
		failing     string
		trace, want string
		err         error
	}{
		"a grant allows no write yet": {from: none, event: grant, trace: "StartJournal store", want: "lapsed"},
		"a grant needs a journal": {
			from: none, event: grant, failing: "StartJournal", trace: "StartJournal", want: "none",
		},
		"a bad grant": {from: none, event: Granted{Permit: firstID}, want: "none", err: ErrBadGrant},

		"the lease ends a tenth early": {
			from: granted, event: RenewalDue{}, trace: "AskRenewal store", want: stillHeld,
		},
		"no renewal is due": {from: held, event: RenewalDue{}, elapsed: 9 * time.Second, want: stillHeld},
		"a renewal keeps the term": {
			from: held, event: RenewalDue{}, elapsed: 10 * time.Second,
			trace: "AskRenewal store", want: "held until 37s in term 2",
		},
		"a renewal after a lapse begins a term": {
			from: held, event: RenewalDue{}, elapsed: 27 * time.Second,
			trace: "AskRenewal store", want: "held until 54s in term 3",
		},
		"an unanswered renewal gains nothing": {
			from: held, event: RenewalStarted{Lease: time.Hour}, failing: "AskRenewal", trace: "AskRenewal", want: stillHeld,
		},
		"an unanswered renewal still shortens": {
			from: held, event: RenewalStarted{Lease: 10 * time.Second}, failing: "AskRenewal",
			trace: "store AskRenewal", want: "held until 9s in term 2",
		},
		"a returning holder renews, and does not write": {
			from: returning, event: RenewalStarted{}, trace: "AskRenewal", want: "returning",
		},
		"nothing to renew":  {from: none, event: RenewalStarted{}, want: "none", err: syscall.EKEYREVOKED},
		"a refused renewal": {from: held, event: RenewalRefused{Permit: firstID}, want: stillHeld + ", recalled"},
		"an old refusal":    {from: held, event: RenewalRefused{Permit: 1}, want: stillHeld},

		"too early to flush": {from: held, event: FlushDue{}, elapsed: 23 * time.Second, want: stillHeld},
		"a flush before the lapse": {
			from: held, event: FlushDue{}, elapsed: 24 * time.Second, trace: "FlushMappings", want: stillHeld,
		},
		"too late to flush": {from: held, event: FlushDue{}, elapsed: 27 * time.Second, want: "lapsed"},

		"a batch":        {from: held, event: BatchDue{}, trace: "SendBatch", want: stillHeld},
		"a release":      {from: held, event: Stop{}, trace: "FlushMappings store", want: "returning"},
		"the last batch": {from: returning, event: BatchDue{}, trace: "SendBatch " + handBack, want: "none"},
		"a recall stops writing before the last batch": {
			from: recalled, event: BatchDue{}, trace: "FlushMappings store SendBatch " + handBack, want: "none",
		},
		"a last batch that fails keeps the permit": {
			from: returning, event: BatchDue{}, failing: "SendBatch", trace: "SendBatch", want: "returning",
		},
		"so does an unanswered release": {
			from: returning, event: BatchDue{}, failing: "SendRelease", trace: "SendBatch SendRelease", want: "returning",
		},
		"a conflict": {from: held, event: Conflict{}, trace: "FlushMappings store SetAside " + handBack, want: "none"},
		"work that cannot be set aside stays": {
			from: returning, event: Conflict{}, failing: "SetAside", trace: "SetAside", want: "returning",
		},

		"a recall ends with its connection": {from: recalled, event: Connected{}, want: stillHeld},
		"a welcome renews": {
			from: held, event: welcome, elapsed: time.Second, trace: "AskRenewal store", want: "held until 28s in term 2",
		},
		"a welcome after an eviction": {from: held, event: contested, want: stillHeld + ", recalled"},
		"the master has forgotten the permit": {
			from: held, event: Welcomed{}, failing: "HangUp",
			trace: "FlushMappings store SetAside NoteLastWrite store EndJournal HangUp", want: "none",
		},
		"the master makes one up": {
			from: none, event: welcome, want: "none", err: Violation("it tells of a permit that was never taken"),
		},
		"a command reconnects": {from: held, event: Commanded{}, trace: "Reconnect", want: stillHeld},
		"resuming begins a term": {
			from: toResume, event: welcome, trace: "store AskRenewal store", want: "held until 9s in term 3",
		},
		"no resuming after an eviction": {from: toResume, event: contested, want: "returning, recalled"},
		"nor once it is withdrawn": {
			from: holderAfter(t, toResume, Withdrawn{}), event: welcome, trace: "AskRenewal", want: "returning",
		},
		"setting aside on request": {
			from: toSetAside, event: welcome, trace: "AskRenewal SetAside " + handBack, want: "none",
		},
	} {
		if c.failing != "" {
			c.err = errInjected
		}
		s := script{holder: c.from, now: at(c.elapsed), failing: c.failing}
		err := s.feed(c.event)
		trace := strings.Join(s.trace, " ")
		if !errors.Is(err, c.err) || trace != c.trace || s.state() != c.want {
			t.Errorf("%s:\n got %q, %q, %v\nwant %q, %q, %v", name, trace, s.state(), err, c.trace, c.want, c.err)
		}
	}
}

func TestARestartedHolderGoesOnUnlessItHadStopped(t *testing.T) {
	held := holderAfter(t, RestartHolder(Record{}, at(0)), Granted{Permit: firstID, Lease: lease}, RenewalDue{})
	if h := RestartHolder(held.Record, at(time.Second)); h.until != held.until {
		t.Errorf("the lease ends at %v, want %v", h.until, held.until)
	}
	stopped := holderAfter(t, held, Stop{})
	if h := RestartHolder(stopped.Record, at(time.Second)); h.Writable(time.Second) || !h.MustReturn() {
		t.Errorf("a holder that had stopped restarts as %+v", h)
	}
}

// A holder that has not heard of its eviction still has a running lease when it connects.
func TestAnEvictedHolderHasNotResumed(t *testing.T) {
	held := holderAfter(t, RestartHolder(Record{}, at(0)), Granted{Permit: firstID, Lease: lease}, RenewalDue{})
	waiting := holderAfter(t, held, Commanded{Command: Command{Resume: lease}}, Connected{})
	if holderAfter(t, waiting, Welcomed{Permit: firstID, Contested: true}).Resumed(0) {
		t.Error("it has resumed under a permit that it is about to hand back")
	}
	if !holderAfter(t, waiting, Welcomed{Permit: firstID}).Resumed(0) {
		t.Error("a holder that was not evicted has not resumed")
	}
}
