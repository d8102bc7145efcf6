package cluster

import (
	"encoding/json"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/rpc"
)

// definition is a fileset's or a feed's, as the bucket has it. One with no name stands for a
// key that is free, or damaged.
type definition struct {
	Name      string `json:"name"`
	Destroyed bool   `json:"destroyed,omitempty"`
	// Epoch is greater than that of any definition of the name that its writer knew. It tells an
	// old one, from a bucket that was restored, from a change.
	Epoch format.Epoch `json:"epoch"`
	// Ended is the epoch at which the name was last destroyed.
	Ended format.Epoch `json:"ended,omitempty"`

	// Only a feed has these. ID tells it from another of its name.
	ID      string      `json:"id,omitempty"`
	Fileset string      `json:"fileset,omitempty"`
	Policy  *rpc.Policy `json:"policy,omitempty"`

	revision uint64 // of its key
	damaged  bool   // the key has a value, but that is no definition
}

// keyOf returns the key of a name. kind is filesetKey or feedKey.
func keyOf(kind, name string) string { return kind + broker.Token(name) }

// decodeDefinition returns a damaged definition unless value is a sound one for its key.
func decodeDefinition(key string, value []byte) definition {
	var d definition
	if json.Unmarshal(value, &d) != nil || !d.fits(key) {
		return definition{damaged: true}
	}
	d.Ended = min(d.Ended, d.Epoch)
	if d.Destroyed {
		d.Ended = d.Epoch
	}
	return d
}

func (d definition) fits(key string) bool {
	if d.Epoch > changelog.MaxEpoch || format.CheckName("shared", d.Name) != nil {
		return false
	}
	if key == keyOf(feedKey, d.Name) {
		hasID := d.ID != "" && len(d.ID) <= format.MaxName
		return hasID && format.CheckName("fileset", d.Fileset) == nil
	}
	return key == keyOf(filesetKey, d.Name)
}

func (d definition) absent() bool { return d.Name == "" }

func (d definition) live() bool { return !d.absent() && !d.Destroyed }

// outdates reports whether the bucket's definition must give way to this one, which a volume has kept.
func (d definition) outdates(shared definition) bool {
	if shared.damaged {
		return false
	}
	endedSince := shared.Epoch < d.Ended
	madeAgainSince := shared.Destroyed && shared.Epoch < d.Epoch
	return shared.absent() || endedSince || madeAgainSince
}

// endsFeed reports whether the bucket's definition tells of an end that came after that of a
// volume's feed, which has an ID and a fileset. The name may have been defined again since.
func (d definition) endsFeed(id, filesetName string, last definition) bool {
	endedSince := d.Ended > last.Epoch || last.Destroyed
	replaced := d.ID != id && d.Fileset == filesetName
	return endedSince && (d.Destroyed || replaced)
}
