package capture

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// Backend is one way to see the changes in a directory. It has no state of its own.
type Backend interface {
	// Abilities says what a capture with these settings will be able to do.
	Abilities(s Settings) Abilities
	// Prepare refuses a directory that the back end cannot serve, before the volume has any state.
	// overDeadMount says that the mount of a dead server is on the directory.
	Prepare(s Settings, host Host, overDeadMount bool) (Prepared, error)
	// StandTrial runs in a child of the server before a restart, and reports why this program
	// could not take over. It is the one method that may use the volume's directory.
	StandTrial(s Settings, server *handover.State) error
	// Inherit is Prepare for a capture that another program has suspended. Until the back end
	// calls Predecessor.Keep, it must leave what was handed over fit to go back.
	Inherit(s Settings, host Host, from Inheritance) (Prepared, error)
}

// Prepared is a capture that has yet to begin.
type Prepared struct {
	// OpenFiles are the intents of the files that stay open through a restart. Recovery must not
	// settle them.
	OpenFiles []changelog.Intent
	// Begin is called once, when the log has recovered.
	Begin func(Parts) (Capture, error)
}

// Capture records the changes of one volume in its log.
type Capture interface {
	changelog.Capture
	// Barrier waits for the operations that are queued, and unlike Flush makes no entry early.
	Barrier()
	// Redefined follows each change to filesets or feeds.
	Redefined() error

	// Look brings Problems up to date, which may take a search of the whole machine.
	Look()
	// Problems says what needs an administrator's attention, a sentence each.
	Problems() []string

	// CheckRestart reports why the program at a path could not be given this capture now.
	CheckRestart(program string) error
	// KnownFiles returns how many files Suspend would have to describe.
	KnownFiles() uint64
	// Suspend ends the capture with nothing missed, and adds what a successor needs to state.
	Suspend(state *handover.State) error

	// Detach gives the directory back. Without force it fails with EBUSY if that is in use.
	Detach(force bool) error
	// Close follows Detach, records what is left, and ends the capture. If some changes could not
	// be recorded, it returns the time since which they are missing, and otherwise 0.
	Close() (unrecorded format.Time)
}

// FewFiles is how many known files are handed over so quickly that a cold cache would cost more.
// Beyond it, Backend.StandTrial has the kernel forget those that are not in use.
const FewFiles = 50_000

// UndoHost is what a Capture also is if its back end has the ability KeepsUndo.
type UndoHost interface {
	// WriteMappings makes the kernel write out what users have changed through shared mappings.
	WriteMappings()
	// BeginRollback brings the log and undo up to date, and returns what one rollback tells of
	// its changes.
	BeginRollback() (restore.Mount, error)
}

// Settings are the flags of a volume that concern its back end. Their paths are resolved.
type Settings struct {
	// Name is the volume's.
	Name string
	// Dir is the directory that users see.
	Dir string
	// Backing is the directory that holds the files, or "" if Dir does.
	Backing string
	// AuditRefusals asks for the ability SeesRefusals.
	AuditRefusals bool
	// Force starts a capture that cannot see every change. Its Problems then say so.
	Force bool
	// Context is the SELinux label of all files, or "" to leave that to the policy.
	Context string
}

// Parts are what a capture works with. They outlast it.
type Parts struct {
	UUID store.UUID
	// Backing is the directory that holds the files, and Tree the files in it.
	Backing *mounts.Backing
	Tree    *tree.Tree
	// StateFD is the state directory, which is in the tree unless StateOutside is set.
	StateFD      int
	StateOutside bool

	Log       *changelog.Log
	Filesets  *fileset.Registry
	Journal   *journal.Journal
	Mutator   *mutate.Mutator
	Undo      *undo.Undo
	Peers     Peers
	Exposures *Exposures
	// Consumers returns those of all feeds, also the aborted ones.
	Consumers func() []*changelog.Consumer
	// Notify keeps a sentence for lfs status.
	Notify func(text string)

	// FeedDir is where the feed files are mounted.
	FeedDir string
	// Anchor is set for a back end without CoversDir. It is the path of the volume's link to its
	// feed files, or else of Dir, and ceases to lead there if the directory is moved or removed.
	Anchor string
}

// Host is the volume, as its back end may call on it.
type Host interface {
	// OnStop adds a clean-up. They run in reverse order, after a failed start too, but not in a
	// restart. It may be called until Begin returns.
	OnStop(cleanup func())
	// Note tells the user something about this start. It may be called until Begin returns.
	Note(text string)
	// Detached stops a volume whose directory someone has taken back, at about the time given.
	// It waits for Capture.Close.
	Detached(at format.Time)
	// Abandon stops a volume that can no longer be served truthfully, and makes reason its
	// outcome. It waits for Capture.Close.
	Abandon(reason error)
}

// Inheritance is what a back end gets in a restart.
type Inheritance struct {
	State       *handover.State
	Predecessor Predecessor
	Tree        *tree.Tree
}

// Predecessor is the program that has suspended a volume, and can have it back.
type Predecessor interface {
	// OnGiveBack sets a function that brings the state up to date before it goes back.
	OnGiveBack(refresh func())
	// Keep ends the chance to go back. It must precede the first answer to a user.
	Keep()
}
