package permit

import (
	"encoding/json"
	"errors"
	"reflect"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
)

const (
	lease = 30 * time.Second
	// firstID is the permit that is granted at(0).
	firstID = ID(1000 * time.Second)
	never   = 1000 * time.Hour // a deadline that no test reaches
)

// at returns the time so long after a test's start.
func at(elapsed time.Duration) Now {
	return Now{Boot: "this", Clock: elapsed, Wall: format.Time(firstID) + format.Time(elapsed)}
}

func masterAfter(t *testing.T, m Master, events ...MasterEvent) Master {
	t.Helper()
	for _, event := range events {
		var err error
		m, _, err = m.Step(event, at(0))
		if err != nil {
			t.Fatalf("%#v: %v", event, err)
		}
	}
	return m
}

func TestMasterTransitions(t *testing.T) {
	free := Master{}
	reserved := masterAfter(t, free, Requested{})
	lent := masterAfter(t, reserved, CaughtUp{Lease: lease})
	recalled := masterAfter(t, lent, Revoked{Permit: firstID})
	evicted := masterAfter(t, recalled, RecallEnded{Permit: firstID})
	touched := masterAfter(t, lent, Touched{Since: 7})

	granted := Record{ID: firstID, Lease: lease}
	evictedAt := func(elapsed time.Duration) Master {
		return Master{Record: Record{ID: firstID, Lease: lease, Evicted: at(elapsed).Wall}, until: elapsed + lease}
	}
	eviction := func(elapsed time.Duration, why string) []MasterEffect {
		return []MasterEffect{AwaitFileClock{Time: at(elapsed).Wall}, AllowWrites{}, ReportEviction{Why: why}}
	}
	reclaim := []MasterEffect{AllowWrites{}, ReportReturn{}}
	renewal := RenewalAsked{Permit: firstID, Lease: lease, Deadline: never}

	for name, c := range map[string]struct {
		from    Master
		event   MasterEvent
		elapsed time.Duration
		want    Master
		effects []MasterEffect
		err     error
	}{
		"a request stops the master's writers": {
			from: free, event: Requested{}, want: Master{reserved: true}, effects: []MasterEffect{RefuseWrites{}},
		},
		"a permit is not granted twice": {from: evicted, event: Requested{}, err: errNotFree},
		"nor while the master writes":   {from: free, event: CaughtUp{Lease: lease}, err: errNotReserved},
		"a grant": {
			from: reserved, event: CaughtUp{Lease: lease},
			want: Master{Record: granted, until: lease}, effects: []MasterEffect{ReportGrant{Lease: lease}},
		},
		"a failed request": {
			from: reserved, event: RequestFailed{}, effects: []MasterEffect{AllowWrites{}},
		},
		"a grant that may be on its way stays": {from: lent, event: RequestFailed{}, want: lent},

		"a renewal counts from the answer": {
			from: lent, event: renewal, elapsed: 10 * time.Second, want: Master{Record: granted, until: 40 * time.Second},
		},
		"a lease is renewed until the eviction": {
			from: lent, event: renewal, elapsed: 2 * lease, want: Master{Record: granted, until: 3 * lease},
		},
		"a renewal can shorten": {
			from: lent, event: RenewalAsked{Permit: firstID, Lease: time.Second, Deadline: never},
			want: Master{Record: Record{ID: firstID, Lease: time.Second}, until: time.Second},
		},
		"a late renewal":              {from: lent, event: renewal, elapsed: never + 1, err: syscall.ETIMEDOUT},
		"a renewal with no length":    {from: lent, event: RenewalAsked{Permit: firstID}, err: syscall.EINVAL},
		"a renewal of another permit": {from: lent, event: RenewalAsked{Permit: 1, Lease: lease}, err: errRevoked},
		"a renewal after an eviction": {from: evicted, event: renewal, err: syscall.EKEYREVOKED},

		"before the lease ends": {from: lent, event: Polled{}, elapsed: lease - 1, want: lent},
		"when it ends": {
			from: lent, event: Polled{}, elapsed: lease,
			want: evictedAt(lease), effects: eviction(lease, "its lease ran out"),
		},
		"a holder is evicted once": {from: evicted, event: Polled{}, elapsed: never, want: evicted},

		"a revocation only asks": {
			from: lent, event: Revoked{Permit: firstID}, want: Master{Record: granted, until: lease, recalled: true},
		},
		"nothing to revoke": {from: evicted, event: Revoked{Permit: firstID}, err: ErrNotLent},
		"a recall ends": {
			from: lent, event: RecallEnded{Permit: firstID}, elapsed: time.Second,
			want: evictedAt(time.Second), effects: eviction(time.Second, "the permit was revoked"),
		},
		"the recall of an earlier permit ends": {from: lent, event: RecallEnded{Permit: 1}, want: lent},

		"a return":                   {from: recalled, event: Returned{Permit: firstID}, effects: reclaim},
		"a return after an eviction": {from: evicted, event: Returned{Permit: firstID}, effects: reclaim},
		"a late return": {
			from: lent, event: Returned{Permit: firstID}, elapsed: 1, err: syscall.ETIMEDOUT,
		},
		"a return of another permit": {
			from: lent, event: Returned{Permit: 1}, err: Violation("a message is out of order"),
		},
		"the holder connects":     {from: lent, event: Greeted{Permit: firstID}, want: lent},
		"the grant never arrived": {from: lent, event: Greeted{}, effects: reclaim},

		"files were touched": {
			from: lent, event: Touched{Since: 7},
			want: Master{Record: Record{ID: firstID, Lease: lease, Touched: 7}, until: lease},
		},
		"the first touch counts": {from: touched, event: Touched{Since: 9}, want: touched},
		"a touch with no permit": {from: free, event: Touched{Since: 9}},
	} {
		if c.err != nil {
			c.want = c.from
		}
		got, effects, err := c.from.Step(c.event, at(c.elapsed))
		if !errors.Is(err, c.err) || !reflect.DeepEqual(got, c.want) || !reflect.DeepEqual(effects, c.effects) {
			t.Errorf("%s:\n got %+v, %#v, %v\nwant %+v, %#v, %v", name, got, effects, err, c.want, c.effects, c.err)
		}
	}
}

func TestARestartedMasterWaitsAWholeLease(t *testing.T) {
	m := RestartMaster(Record{ID: firstID, Lease: time.Hour}, at(time.Minute))
	if m.Expired(time.Minute+time.Hour-1) || !m.Expired(time.Minute+time.Hour) {
		t.Errorf("the lease ends at %v", m.until)
	}
	m = RestartMaster(Record{ID: firstID, Lease: time.Hour, Evicted: 1}, at(0))
	if m.Lent() || !m.SizesInDoubt(maxRecovery-1) || m.SizesInDoubt(maxRecovery) {
		t.Errorf("after an eviction the state is %+v", m)
	}
}

func TestTheStoredForm(t *testing.T) {
	const stored = `{"id":1,"lease":2,"evicted":3,"touched":4,` +
		`"until":{"boot":"b","reading":5,"noted":6,"wall":7},"returning":true}`
	r := Record{ID: 1, Lease: 2, Evicted: 3, Touched: 4, Returning: true}
	r.Until = Moment{Boot: "b", Reading: 5, Noted: 6, Wall: 7}
	if got, err := json.Marshal(r); string(got) != stored {
		t.Errorf("a record is stored as %s, %v; want %s", got, err, stored)
	}
}

// A field that Equal left out would never be stored.
func TestEqualSeesEveryField(t *testing.T) {
	changed := []Record{
		{ID: 1},
		{Lease: 1},
		{Evicted: 1},
		{Touched: 1},
		{Until: Moment{Reading: 1}},
		{Returning: true},
		{Scaffolds: []format.FID{{Seq: 1}}},
	}
	if fields := reflect.TypeFor[Record]().NumField(); fields != len(changed) {
		t.Fatalf("a record has %d fields, and this test knows %d", fields, len(changed))
	}
	for _, r := range changed {
		if r.Equal(Record{}) {
			t.Errorf("%+v equals the zero record", r)
		}
	}
}
