package mutate

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Operation describes one change to the tree. A step whose field is left zero is skipped.
type Operation struct {
	// By is who acts, as the journal is to know it.
	By journal.Actor
	// Images says what the journal must save first.
	Images Images
	// Event is the intent and, once the caller has completed it, the entry. It is given the
	// cookie of the images.
	Event *changelog.Event
	// SideEffect is a second event of the same act, such as the whiteout that a rename leaves.
	SideEffect *changelog.Event
	// Crossing takes the place of the events for a rename into or out of the tree.
	Crossing *changelog.Crossing
	// Takeover names the file that loses a name, and the one that inherits its marks.
	Takeover Takeover
	// RecordFailure makes an act that fails an entry with its error, as a user's is.
	RecordFailure bool
}

// Images says what an operation destroys: names, or something of one file. It holds them
// by value, which keeps them on the caller's stack.
type Images struct {
	names     [2]journal.Name
	nameCount int
	change    journal.Change
	ofFile    bool
}

// OfName describes an operation that adds, removes or replaces one name.
func OfName(name journal.Name) Images { return Images{names: [2]journal.Name{name}, nameCount: 1} }

// OfRename describes an operation that changes two names.
func OfRename(from, to journal.Name) Images {
	return Images{names: [2]journal.Name{from, to}, nameCount: 2}
}

// OfFile describes an operation on a file's contents or attributes.
func OfFile(change journal.Change) Images { return Images{change: change, ofFile: true} }

// Takeover says that one file takes a name from another, and with it that file's place in
// filesets, because that is how editors save. The zero value is no takeover.
type Takeover struct {
	replaced, heir format.FID
	lastLink       bool // the replaced file has no other name, so it loses its marks
}

// Replacing returns the takeover of a file's name by heir. replaced is nil if the name is free.
func Replacing(replaced *tree.File, heir format.FID) Takeover {
	if replaced == nil {
		return Takeover{}
	}
	return Takeover{replaced: replaced.FID, heir: heir, lastLink: replaced.IsDir() || replaced.Nlink <= 1}
}

func (t Takeover) isZero() bool { return t.replaced.IsZero() }
