package lockorder

import (
	"fmt"
	"slices"
)

// hold is one lock that a goroutine holds.
type hold struct {
	rank   Rank
	shared bool
}

// holds are the locks of one goroutine, in the order in which it took them.
type holds []hold

// mayTake says why the goroutine must not wait for a lock of this rank, or returns nil.
func (held holds) mayTake(next Rank) error {
	place := slices.Index(order, next)
	if place < 0 {
		return fmt.Errorf("lock order: %T is not in the list", next)
	}
	for _, h := range held {
		if h.rank == next && next == (Node{}) {
			continue
		}
		if slices.Index(order, h.rank) >= place {
			return fmt.Errorf("lock order: %T is taken while %T is held", next, h.rank)
		}
	}
	return nil
}

// without returns the holds that are left once a lock of this rank is released.
func (held holds) without(released Rank) (holds, error) {
	for i, h := range slices.Backward(held) {
		if h.rank == released {
			return slices.Delete(held, i, i+1), nil
		}
	}
	return held, fmt.Errorf("lock order: %T is released by a goroutine that does not hold it", released)
}

// mayCommit says why the goroutine must not commit the store, or returns nil.
func (held holds) mayCommit(forOperation bool) error {
	for _, h := range held {
		if !h.rank.mayCommit(forOperation) {
			return fmt.Errorf("lock order: the store commits while %T is held, which writers wait for", h.rank)
		}
	}
	return nil
}

// require returns an error unless the goroutine holds a lock of this rank.
func (held holds) require(needed Rank, alone bool) error {
	i := slices.IndexFunc(held, func(h hold) bool { return h.rank == needed })
	if i < 0 {
		return fmt.Errorf("lock order: %T must be held", needed)
	}
	if alone && held[i].shared {
		return fmt.Errorf("lock order: %T must be held alone", needed)
	}
	return nil
}
