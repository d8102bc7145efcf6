package changelog

import (
	"maps"
	"slices"

	"github.com/llfeed/llfeed/internal/llog"
)

// pins are what keeps records in the log, beside the positions of the consumers.
type pins struct {
	intents    map[Intent]struct{} // those that are not settled
	firstImage llog.Address        // the first image that undo needs
}

func newPins() pins { return pins{intents: map[Intent]struct{}{}, firstImage: NoImages} }

// checkpoint sums up who needs which records now.
func (p *pins) checkpoint(consumers *consumerSet) *checkpoint {
	return &checkpoint{
		Consumers:  consumers.positions(),
		Intents:    slices.Sorted(maps.Keys(p.intents)),
		firstImage: p.firstImage,
	}
}
