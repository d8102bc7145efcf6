package journal

import (
	"slices"

	"github.com/llfeed/llfeed/internal/lockorder"
)

// Pin keeps all that later operations destroy, so that the tree can be read as it was at a position.
type Pin struct {
	At       Position
	segments *Segments
	lost     bool // guarded by the Segments' mu
}

// Pin pins the tree at a position that is the present one. Operations must be paused.
func (ss *Segments) Pin(at Position) *Pin {
	lockorder.AssertHeldAlone[lockorder.Gate]()
	ss.mu.Lock()
	defer ss.mu.Unlock()
	pin := &Pin{At: at, segments: ss}
	ss.pins = append(ss.pins, pin)
	ss.publish()
	return pin
}

// losePins notes that an operation is going ahead without keeping its old data.
func (ss *Segments) losePins() {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, pin := range ss.pins {
		pin.lost = true
	}
}

func (p *Pin) needs(s *Segment) bool { return p.At.Epoch < s.End.Epoch }

// Lost reports whether some of the old data had to be given up for lack of room.
func (p *Pin) Lost() bool {
	p.segments.mu.Lock()
	defer p.segments.mu.Unlock()
	return p.lost
}

// Release lets go of what was kept.
func (p *Pin) Release() {
	ss := p.segments
	ss.mu.Lock()
	defer ss.mu.Unlock()
	ss.pins = slices.DeleteFunc(ss.pins, func(other *Pin) bool { return other == p })
	ss.publish()
	ss.activity.WakeTrimmer()
}
