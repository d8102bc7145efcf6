package liveness

import (
	"sync"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Observer is told about every silent server of the process. Programs set one, and the
// libraries none, so they print nothing.
type Observer interface {
	// Notef gets a line when a wait becomes noticeable, and one when the server answers again.
	Notef(format string, args ...any)
	// GaveUp is called each time that a wait ends with err.
	GaveUp(err error)
}

// program holds the settings of the whole process.
var program = programState{announced: map[rpc.Home]bool{}}

type programState struct {
	mu        sync.Mutex // guards the fields, and is never held while the observer is called
	observer  Observer
	patient   bool
	announced map[rpc.Home]bool // several calls may wait for one server, which is said once
}

// Observe sets the process's Observer.
func Observe(observer Observer) {
	program.mu.Lock()
	defer program.mu.Unlock()
	program.observer = observer
}

// SetPatient decides whether the process waits beyond Limit, as a service does that is
// meant to outlast its server. It applies to waits that are under way too.
func SetPatient(patient bool) {
	program.mu.Lock()
	defer program.mu.Unlock()
	program.patient = patient
}

func (p *programState) isPatient() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.patient
}

// announce records whether a server is silent. It returns the observer if that is news to it.
func (p *programState) announce(home rpc.Home, silent bool) Observer {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.announced[home] == silent {
		return nil
	}
	p.announced[home] = silent
	return p.observer
}

func (p *programState) waiting(home rpc.Home, pid int) {
	if observer := p.announce(home, true); observer != nil {
		observer.Notef("waiting for volume %s%s", format.Quote(home.Name()), describeServer(pid))
	}
}

func (p *programState) answered(home rpc.Home) {
	if observer := p.announce(home, false); observer != nil {
		observer.Notef("volume %s answers again", format.Quote(home.Name()))
	}
}

func (p *programState) gaveUp(err error) {
	p.mu.Lock()
	observer := p.observer
	p.mu.Unlock()
	if observer != nil {
		observer.GaveUp(err)
	}
}
