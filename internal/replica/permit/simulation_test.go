package permit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
)

// TestThePromisesHold runs a master and a holder through lost and late messages, crashes, reboots
// and steps of the time of day. simulation.check has what must hold throughout.
func TestThePromisesHold(t *testing.T) {
	const (
		runs    = 200
		actions = 100
	)
	seen := map[string]bool{}
	for seed := range uint64(runs) {
		s := newSimulation(t, seed, seen)
		for range actions {
			s.interrupt()
			s.act()
		}
		s.settle()
	}
	for _, what := range []string{
		"both write", "eviction", "late renewal", "lost grant", "resumed", "set aside", "unknown permit",
		"work after an eviction", "writing after a reboot",
	} {
		if !seen[what] {
			t.Errorf("no run has come to %q", what)
		}
	}
}

var (
	errLost     = errors.New("the connection was lost")
	errConflict = errors.New("the master has changed the same files")
	leases      = []time.Duration{time.Second, 5 * time.Second, 30 * time.Second, 5 * time.Minute}
)

// machine is a host's clocks and its disk.
type machine struct {
	boots  int
	clock  time.Duration
	wall   format.Time
	stored Record
}

func (m *machine) now() Now { return Now{Boot: strconv.Itoa(m.boots), Clock: m.clock, Wall: m.wall} }

// simulation has no goroutines. Wherever a server could be overtaken, it calls interrupt.
type simulation struct {
	t      *testing.T
	seed   uint64
	random *rand.Rand
	seen   map[string]bool // what the runs have come to
	log    []string
	calm   bool          // nothing goes wrong any more
	time   time.Duration // as it really passes

	masterHost    machine
	master        Master
	refusing      bool          // its users' writes
	masterWrote   bool          // since the last grant
	leaseEnd      time.Duration // really, of the last lease that it has agreed to
	revokedPermit ID            // the last whose holder it evicted by a revocation

	holderHost machine
	holder     Holder
	crashes    int
	renewing   bool
	journaling bool
	unsaved    int  // writes that are neither on the master nor set aside
	endedTerm  Term // the last in which a write was refused

	connected   bool
	lateRenewal *RenewalAsked // which the holder has given up on, and the master may yet get
}

func newSimulation(t *testing.T, seed uint64, seen map[string]bool) *simulation {
	const today = format.Time(20_000 * 24 * time.Hour)
	s := &simulation{t: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), seen: seen}
	s.masterHost = machine{clock: time.Hour, wall: today}
	s.holderHost = machine{clock: time.Second, wall: today + today/100}
	s.holder = RestartHolder(Record{}, s.holderHost.now())
	return s
}

func (s *simulation) fail(text string) {
	s.t.Fatalf("seed %d: %s, after:\n%s", s.seed, text, strings.Join(s.log[max(0, len(s.log)-40):], "\n"))
}

func (s *simulation) oneIn(n int) bool { return !s.calm && s.random.IntN(n) == 0 }

func (s *simulation) someLease() time.Duration { return leases[s.random.IntN(len(leases))] }

// check tests the promises, and lets the users of each side write if they may.
func (s *simulation) check() {
	holderWrites := s.holder.Writable(s.holderHost.clock)
	if holderWrites {
		s.checkHolderWrite()
	} else {
		s.endedTerm = s.holder.Term()
	}
	if !s.refusing && s.master.Record.Exists() {
		if s.masterHost.stored.Evicted == 0 {
			s.fail("the master writes, and has not stored that the holder's work may conflict")
		}
		s.masterWrote = true
	}
	if s.unsaved > 0 && (!s.journaling || !s.holderHost.stored.Exists()) {
		s.fail("the holder has forgotten work that is neither on the master nor set aside")
	}
}

func (s *simulation) checkHolderWrite() {
	if s.time >= s.leaseEnd {
		s.fail("the holder writes after the master's lease has ended")
	}
	if !s.refusing {
		if s.holder.Record.ID != s.revokedPermit {
			s.fail("both sides write, with no revocation")
		}
		s.seen["both write"] = true
	}
	if s.holder.Term() <= s.endedTerm {
		s.fail("a file from before a lapse can be written again")
	}
	s.unsaved++
}

// passTime lets up to so much time pass. The holder's clock runs 5% slow.
func (s *simulation) passTime(most time.Duration) {
	d := 1 + time.Duration(s.random.Int64N(int64(most)))
	s.time += d
	s.masterHost.clock += d
	s.masterHost.wall += format.Time(d)
	s.holderHost.clock += d - d/20
	s.holderHost.wall += format.Time(d)
	s.check()
}

// interrupt lets time pass, and sometimes something else happen.
func (s *simulation) interrupt() {
	s.passTime(50 * time.Millisecond)
	if s.calm {
		return
	}
	switch s.random.IntN(60) {
	case 0, 1, 2:
		s.passTime(s.someLease())
	case 3:
		s.connected = false
	case 4:
		s.restartMaster()
	case 5:
		s.restartHolder()
	case 6:
		s.stepWallClock()
	case 7:
		_ = s.feedMaster(Revoked{Permit: s.master.Record.ID})
	case 8, 9, 10:
		s.endRecall()
	case 11:
		_ = s.feedHolder(Stop{})
	case 12, 13, 14, 15:
		s.deliverLateRenewal()
	case 16, 17, 18:
		if s.connected && s.master.WantsBack() {
			_ = s.feedHolder(Recalled{})
		}
	case 19, 20, 21, 22:
		if s.connected && !s.renewing {
			_ = s.feedHolder(RenewalDue{})
		}
	}
	if s.master.Expired(s.masterHost.clock) && s.oneIn(2) {
		_ = s.feedMaster(Polled{})
	}
	s.check()
}

// stepWallClock sets the time of day on one side, by days. A step back that is smaller than the
// time since the last renewal could not be noticed after a reboot.
func (s *simulation) stepWallClock() {
	const day = int64(24 * time.Hour)
	step := format.Time(day + s.random.Int64N(100*day))
	if s.oneIn(2) {
		step = -step
	}
	if s.oneIn(2) {
		s.masterHost.wall += step
	} else {
		s.holderHost.wall += step
	}
}

// restart ends a host's server, and reports whether the host has rebooted too.
func (s *simulation) restart(host *machine) bool {
	s.connected = false
	if s.oneIn(2) {
		return false
	}
	host.boots++
	host.clock = time.Millisecond
	return true
}

func (s *simulation) restartMaster() {
	s.log = append(s.log, "the master restarts")
	s.restart(&s.masterHost)
	s.lateRenewal = nil
	s.master = RestartMaster(s.masterHost.stored, s.masterHost.now())
	s.refusing = s.master.Lent()
}

func (s *simulation) restartHolder() {
	s.log = append(s.log, "the holder restarts")
	rebooted := s.restart(&s.holderHost)
	s.crashes++
	s.endedTerm = 0
	s.holder = RestartHolder(s.holderHost.stored, s.holderHost.now())
	if rebooted && s.holder.Writable(s.holderHost.clock) {
		s.seen["writing after a reboot"] = true
	}
}

func (s *simulation) endRecall() {
	if !s.master.Lent() || !s.master.WantsBack() {
		return
	}
	s.revokedPermit = s.master.Record.ID
	_ = s.feedMaster(RecallEnded{Permit: s.master.Record.ID})
}

func (s *simulation) deliverLateRenewal() {
	renewal := s.lateRenewal
	s.lateRenewal = nil
	if renewal != nil && s.feedMaster(*renewal) == nil {
		s.seen["late renewal"] = true
	}
}

// feedMaster keeps the package's contract. The master may crash before or after it stores.
func (s *simulation) feedMaster(event MasterEvent) error {
	s.log = append(s.log, fmt.Sprintf("master: %T", event))
	next, effects, err := s.master.Step(event, s.masterHost.now())
	if err != nil {
		return err
	}
	crashes := s.oneIn(50)
	if crashes && s.oneIn(2) {
		s.restartMaster()
		return errLost
	}
	s.masterHost.stored = next.Record
	if renewal, ok := event.(RenewalAsked); ok {
		s.leaseEnd = s.time + renewal.Lease
	}
	if crashes {
		s.restartMaster()
		return errLost
	}
	s.master = next
	for _, effect := range effects {
		switch effect.(type) {
		case RefuseWrites:
			s.refusing = true
		case AllowWrites:
			s.refusing = false
		case ReportGrant:
			s.masterWrote = false
		case ReportEviction:
			s.seen["eviction"] = true
		}
		s.check()
	}
	return nil
}

// feedHolder keeps the package's contract. Storing takes time, and anything may come between two effects.
func (s *simulation) feedHolder(event HolderEvent) error {
	s.log = append(s.log, fmt.Sprintf("holder: %T", event))
	next, effects, err := s.holder.Step(event, s.holderHost.now())
	if err != nil {
		return err
	}
	if !next.Record.Equal(s.holder.Record) {
		if s.oneIn(50) {
			return syscall.ENOSPC
		}
		s.holderHost.stored = next.Record
		s.passTime(300 * time.Millisecond)
	}
	s.holder = next
	s.check()
	crashes := s.crashes
	for _, effect := range effects {
		s.interrupt()
		if s.crashes != crashes {
			return errLost
		}
		if err := s.carryOut(effect); err != nil {
			return err
		}
	}
	return nil
}

func (s *simulation) carryOut(effect HolderEffect) error {
	switch e := effect.(type) {
	case Feed:
		return s.feedHolder(e.Event)
	case StartJournal:
		s.journaling = true
	case EndJournal:
		s.journaling = false
	case Renew:
		err := s.renew(e.Lease)
		if errors.Is(err, syscall.EKEYREVOKED) {
			return s.feedHolder(RenewalRefused{Permit: e.Permit})
		}
		return err
	case AskRenewal:
		return s.askRenewal(e)
	case SendBatch:
		return s.call(s.applyBatch)
	case SetAside:
		return s.setAside()
	case SendRelease:
		return s.call(func() error { return s.feedMaster(Returned{Permit: e.Permit, Deadline: never}) })
	case HangUp:
		s.seen["unknown permit"] = true
		return errLost
	case Reconnect:
		s.connected = false
	}
	return nil
}

// call has the master do something. The request or the answer may be lost.
func (s *simulation) call(onMaster func() error) error {
	if err := s.deliver(); err != nil {
		return err
	}
	answer := onMaster()
	if err := s.deliver(); err != nil {
		return err
	}
	return answer
}

// deliver carries one message, which takes time, or loses it with its connection.
func (s *simulation) deliver() error {
	s.interrupt()
	if s.oneIn(30) {
		s.connected = false
	}
	if !s.connected {
		return errLost
	}
	return nil
}

func (s *simulation) renew(length time.Duration) error {
	if s.renewing {
		return nil
	}
	s.renewing = true
	defer func() { s.renewing = false }()
	return s.feedHolder(RenewalStarted{Lease: length})
}

func (s *simulation) askRenewal(e AskRenewal) error {
	renewal := RenewalAsked{Permit: e.Permit, Lease: e.Lease, Deadline: s.masterHost.clock + RequestTime}
	if s.connected && s.oneIn(10) {
		s.lateRenewal = &renewal
		s.connected = false
	}
	err := s.call(func() error { return s.feedMaster(renewal) })
	if err != nil && !errors.Is(err, syscall.EKEYREVOKED) {
		s.connected = false
	}
	return err
}

// applyBatch stands for a master that finds conflicts only if it has reason to look for them.
func (s *simulation) applyBatch() error {
	if s.master.Record.ID != s.holder.Record.ID {
		s.fail("the master gets work under a permit that it does not know")
	}
	if s.master.Record.ContestedSince() != 0 {
		if s.masterWrote && s.oneIn(2) {
			return errConflict
		}
		s.seen["work after an eviction"] = true
	} else if s.masterWrote {
		s.fail("the holder's work overwrites the master's unchecked")
	}
	s.unsaved = 0
	return nil
}

func (s *simulation) setAside() error {
	if s.oneIn(5) {
		return syscall.ENOSPC
	}
	if s.unsaved > 0 {
		s.seen["set aside"] = true
	}
	s.unsaved = 0
	return nil
}

// act does the next thing on the holder's connection. Any error ends that.
func (s *simulation) act() {
	var err error
	switch {
	case !s.connected:
		err = s.connect()
	case !s.holder.Record.Exists():
		err = s.take()
	case s.oneIn(4):
		err = s.renew(s.someLease())
	case s.oneIn(8):
		err = s.feedHolder(Commanded{Command: Command{Resume: s.someLease()}})
	case s.oneIn(20):
		err = s.feedHolder(Commanded{Command: Command{SetAside: true}})
	default:
		err = s.sendWork()
	}
	if _, is := errors.AsType[Violation](err); is {
		s.fail("a side is said to have broken the protocol: " + err.Error())
	}
	if err != nil {
		s.connected = false
	}
}

func (s *simulation) connect() error {
	s.lateRenewal = nil // The master takes no request of an older connection.
	if s.master.Record.Exists() && !s.holder.Record.Exists() {
		s.seen["lost grant"] = true
	}
	if err := s.feedMaster(Greeted{Permit: s.holder.Record.ID}); err != nil {
		return err
	}
	welcome := Welcomed{Permit: s.master.Record.ID, Contested: s.master.Record.ContestedSince() != 0}
	if err := s.feedHolder(Connected{}); err != nil {
		return err
	}
	s.connected = true
	if err := s.deliver(); err != nil {
		return err
	}
	wasReturning := s.holder.Record.Returning
	err := s.feedHolder(welcome)
	if wasReturning && s.holder.Writable(s.holderHost.clock) {
		s.seen["resumed"] = true
	}
	return err
}

func (s *simulation) take() error {
	length := s.someLease()
	err := s.call(func() error {
		if err := s.feedMaster(Requested{}); err != nil {
			return err
		}
		if err := s.deliver(); err != nil { // The last batch.
			return errors.Join(err, s.feedMaster(RequestFailed{}))
		}
		return s.feedMaster(CaughtUp{Lease: length})
	})
	if err != nil {
		return err
	}
	if err := s.feedHolder(Granted{Permit: s.master.Record.ID, Lease: length}); err != nil {
		return err
	}
	return s.renew(length)
}

func (s *simulation) sendWork() error {
	err := s.feedHolder(BatchDue{})
	if errors.Is(err, errConflict) {
		return s.feedHolder(Conflict{Why: err.Error()})
	}
	return err
}

// settle checks that, once nothing goes wrong, a release leaves the master with the right to write.
func (s *simulation) settle() {
	s.calm = true
	_ = s.feedHolder(Withdrawn{})
	_ = s.feedHolder(Stop{})
	for range 5 {
		if s.connected && !s.holder.Record.Exists() {
			break
		}
		s.act()
	}
	if s.holder.Record.Exists() || s.master.Record.Exists() || s.refusing || s.unsaved > 0 {
		s.fail("the permit does not come back")
	}
}
