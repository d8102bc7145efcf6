package llog

import (
	"errors"
	"sync"
	"syscall"
)

// Need says how much of the reserve a write may use when the disk is full.
type Need int

// The needs, each allowed to dig deeper than the one before.
const (
	// NeedOrdinary may use half of the reserve.
	NeedOrdinary Need = iota
	// NeedFreeing is for records of operations that free space; it leaves an eighth.
	NeedFreeing
	// NeedVital is for what cannot be refused, or lets the log shrink.
	// Append leaves a sixteenth even so, since Roll and Drop write before they free.
	NeedVital
	// needVitalRecord is what NeedVital means to Append.
	needVitalRecord
)

// stepsLeft is how much of the reserve each need leaves.
var stepsLeft = [...]int{
	NeedOrdinary: reserveSteps / 2, NeedFreeing: reserveSteps / 8, needVitalRecord: reserveSteps / 16, NeedVital: 0,
}

const (
	reserveName  = "reserve"
	reserveSteps = 32
)

// reserve is a file whose only purpose is to be shortened when the disk is full.
type reserve struct {
	fs   FS
	step int64

	mu    sync.Mutex
	steps int // how many it holds
}

// IsFull reports whether err means that the disk or the quota is used up.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// load finds what an earlier run left.
func (r *reserve) load() {
	_ = withFile(r.fs, reserveName, func(f File) error { // Without one, fill makes it.
		size, used, err := f.Stat()
		if r.step > 0 && used >= size { // A sparse copy of the file reserves nothing.
			r.steps = int(min(size/r.step, reserveSteps))
		}
		return err
	})
}

// fill takes back as much as the disk allows, and reports whether that is all.
func (r *reserve) fill() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.steps == reserveSteps || r.step == 0 {
		return true
	}
	open := r.fs.Open
	if r.steps == 0 {
		open = r.fs.Create
	}
	f, err := open(reserveName)
	if err != nil {
		return false
	}
	defer f.Close()
	for ; r.steps < reserveSteps; r.steps++ {
		size := int64(r.steps) * r.step
		if f.Allocate(size, r.step) != nil || f.Truncate(size+r.step) != nil {
			_ = f.Truncate(size) // Frees a part of a step; nothing depends on it.
			return false
		}
	}
	return true
}

// release frees one step, if need may have it.
func (r *reserve) release(need Need) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.steps <= stepsLeft[need] {
		return false
	}
	return withFile(r.fs, reserveName, func(f File) error {
		if err := f.Truncate(int64(r.steps-1) * r.step); err != nil {
			return err
		}
		r.steps--
		return f.Sync() // Some file systems reuse freed blocks only after a sync.
	}) == nil
}

// WithSpace calls write again, out of the reserve, for as long as it finds the disk full.
func (c *Catalog) WithSpace(need Need, write func() error) error {
	for {
		if err := write(); !IsFull(err) || !c.reserve.release(need) {
			return err
		}
	}
}

// FillReserve restores the reserve, and reports whether the disk had room for all of it.
func (c *Catalog) FillReserve() bool { return c.reserve.fill() }

// ReserveWhole reports whether none of the reserve is in use.
func (c *Catalog) ReserveWhole() bool {
	c.reserve.mu.Lock()
	defer c.reserve.mu.Unlock()
	return c.reserve.step == 0 || c.reserve.steps == reserveSteps
}
