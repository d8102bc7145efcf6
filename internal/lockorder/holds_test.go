package lockorder

import "testing"

func TestLocksAreTakenInOrder(t *testing.T) {
	for name, c := range map[string]struct {
		held    holds
		next    Rank
		allowed bool
	}{
		"the first":              {nil, Log{}, true},
		"an inner one":           {holds{{Gate{}, true}}, Log{}, true},
		"an outer one":           {holds{{Log{}, false}}, Gate{}, false},
		"one between two":        {holds{{Gate{}, true}, {Log{}, false}}, Node{}, false},
		"a shared one again":     {holds{{Gate{}, true}}, Gate{}, false},
		"a second node":          {holds{{Gate{}, true}, {Node{}, false}}, Node{}, true},
		"a node too late":        {holds{{Node{}, false}, {Log{}, false}}, Node{}, false},
		"one that is not listed": {nil, background{}, false},
	} {
		if err := c.held.mayTake(c.next); (err == nil) != c.allowed {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestLocksAreReleasedInAnyOrder(t *testing.T) {
	rest, err := holds{{Gate{}, true}, {Log{}, false}}.without(Gate{})
	if err != nil || rest.require(Log{}, true) != nil || rest.require(Gate{}, false) == nil {
		t.Errorf("got %v, %v", rest, err)
	}
	if _, err := rest.without(Gate{}); err == nil {
		t.Error("a lock was released twice")
	}
}

func TestNoCommitIsMadeUnderALockThatWritersWaitFor(t *testing.T) {
	for name, c := range map[string]struct {
		held                  holds
		forOperation, allowed bool
	}{
		"an administrator's": {holds{{Definitions{}, false}}, false, true},
		"during a pause":     {holds{{Definitions{}, false}, {Gate{}, false}}, false, false},
		"an operation's own": {holds{{Gate{}, true}, {Node{}, false}}, true, true},
		"inside the log":     {holds{{Gate{}, true}, {Log{}, false}}, true, false},
	} {
		if err := c.held.mayCommit(c.forOperation); (err == nil) != c.allowed {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestASharedLockIsNotHeldAlone(t *testing.T) {
	held := holds{{Gate{}, true}}
	if held.require(Gate{}, false) != nil || held.require(Gate{}, true) == nil {
		t.Error("a shared hold is misjudged")
	}
}
