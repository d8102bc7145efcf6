package move

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

// A move's record is a rename with one of these events.
const (
	begun   format.Event = "move_begun"
	decided format.Event = "move_decided"
)

// mayReplace is the flag of a record whose destination may be taken.
const mayReplace = format.FlagReplaced

// record is what the originator's log keeps of a move until the replicator has committed its
// outcome. Its Subject is the replicator's UUID, and its Reason that volume's name.
type record = changelog.Obligation

func sourceOf(r *format.Entry) tree.Link {
	return tree.Link{Parent: r.OldParent, Name: tree.Base(r.OldPath)}
}

// destinationOf returns a name in the replicator's tree.
func destinationOf(r *format.Entry) tree.Link {
	return tree.Link{Parent: r.Parent, Name: tree.Base(r.Path)}
}
