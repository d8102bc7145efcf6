package watch

import (
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/process"
)

// heartbeat is how often an idle queue is seen to be empty. That is all that tells
// how early an event can have been.
const heartbeat = 20 * time.Millisecond

func (b batch) release() {
	for _, p := range b.processes {
		p.Close()
	}
}

// callerOf tells who caused an event. The kernel gives only the pid.
func callerOf(e *event) format.Caller {
	if e == nil {
		return format.UnknownCaller()
	}
	if e.process == nil {
		return process.Anonymous(uint32(e.pid))
	}
	return e.process.Caller()
}
