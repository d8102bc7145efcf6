package receive

import (
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// maxFiles bounds the memory that a batch takes. It may have twice as many names.
const maxFiles = 5_000_000

// offeredLink is a name, in the ids that both sides share.
type offeredLink struct {
	dir  wire.FileID
	name string
}

// offeredName says which file a name is to have.
type offeredName struct {
	file   wire.FileID // zero if the name is to be free
	logged bool        // the sender's log has the change, so that was and by are known
	was    wire.FileID
	by     journal.Origin
}

// offeredFile is a file of a batch: what the sender says of it, and how far it has come.
type offeredFile struct {
	target restore.FileTarget
	id     wire.FileID
	link   offeredLink

	// These are as in rpc.PeerMessage_File.
	logged, unsure, born             bool
	oldSize, changedBytes, allocated int64
	// listed says that it is a directory with no names but those in the batch.
	listed bool

	local  format.FID // zero until it is found or staged
	inTree bool       // this side has it already
	wanted bool       // its contents are on their way
	resume bool       // part of them was staged by an earlier batch
}

// stageName returns the name under which a new file is staged. A later batch finds it by that.
func (f *offeredFile) stageName() string {
	return fmt.Sprintf("%x.%x.%x", f.id.Seq, f.id.OID, f.id.Ver)
}

// offer is all that the sender has offered, checked for being well formed.
type offer struct {
	files    map[wire.FileID]*offeredFile
	names    map[offeredLink]offeredName
	oldLinks map[wire.FileID]offeredLink // a name that each file has lost
	round    []*offeredFile              // the files of this round
}

func newOffer() *offer {
	return &offer{
		files:    map[wire.FileID]*offeredFile{},
		names:    map[offeredLink]offeredName{},
		oldLinks: map[wire.FileID]offeredLink{},
	}
}

func (o *offer) add(message *rpc.PeerMessage_Offer) error {
	for _, x := range message.GetFiles() {
		if err := o.addFile(x); err != nil {
			return err
		}
	}
	for _, x := range message.GetNames() {
		if err := o.addName(x); err != nil {
			return err
		}
	}
	for _, x := range message.GetListed() {
		id := wire.IDOf(x)
		if !o.hasDir(id) {
			return wire.Violation("what is listed is no directory")
		}
		o.files[id].listed = true
	}
	if len(o.files) > maxFiles || max(len(o.names), len(o.oldLinks)) > 2*maxFiles {
		return format.Errorf(syscall.E2BIG,
			"a batch has more than %d files; give each replica a smaller fileset", maxFiles)
	}
	return nil
}

func (o *offer) addFile(x *rpc.PeerMessage_File) error {
	spec, err := wire.SpecOf(x)
	if err != nil {
		return err
	}
	f := &offeredFile{
		target: restore.FileTarget{
			Spec:     spec,
			Own:      x.GetLogged() || x.GetUnsure(),
			Finished: x.GetFinished(),
			By:       wire.OriginOf(x.GetOrigin()),
		},
		id:           wire.IDOf(x.GetId()),
		link:         offeredLink{dir: wire.IDOf(x.GetDir()), name: string(x.GetName())},
		logged:       x.GetLogged(),
		unsure:       x.GetUnsure(),
		born:         x.GetBorn(),
		oldSize:      x.GetOldSize(),
		changedBytes: x.GetChangedBytes(),
		allocated:    min(max(x.GetAllocated(), 0), spec.Size),
	}
	isTop := f.id == wire.TopID && spec.Kind() == unix.S_IFDIR && f.link == offeredLink{}
	wellFormed := isTop || (f.id.Valid() && wire.ValidName(f.link.name))
	if !wellFormed || o.files[f.id] != nil {
		return wire.Violation("a file has a bad id or name")
	}
	o.files[f.id] = f
	o.round = append(o.round, f)
	return nil
}

func (o *offer) addName(x *rpc.PeerMessage_Name) error {
	link := offeredLink{dir: wire.IDOf(x.GetDir()), name: string(x.GetName())}
	name := offeredName{
		file:   wire.IDOf(x.GetFile()),
		logged: x.GetLogged(),
		was:    wire.IDOf(x.GetWas()),
		by:     wire.OriginOf(x.GetOrigin()),
	}
	lacksFile := !name.file.IsZero() && o.files[name.file] == nil
	if !wire.ValidName(link.name) || !o.hasDir(link.dir) || lacksFile {
		return wire.Violation("a name is bad, or has no directory or file")
	}
	o.names[link] = name
	if !name.was.IsZero() {
		o.oldLinks[name.was] = link
	}
	return nil
}

func (o *offer) hasDir(id wire.FileID) bool {
	f := o.files[id]
	return f != nil && f.target.Kind() == unix.S_IFDIR
}

// endRound returns the files that have been added since the last call.
func (o *offer) endRound() []*offeredFile {
	files := o.round
	o.round = nil
	return files
}
