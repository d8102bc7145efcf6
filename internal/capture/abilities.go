package capture

import (
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// Abilities say what a back end can do with a volume's settings. The zero value describes one that
// only learns of changes after they have happened.
type Abilities struct {
	// LogsFirst says that each operation has its intent in the log before it happens. A back end
	// without that reconciles the filesets with the tree by itself, whenever it has missed something.
	LogsFirst bool
	// SeesRefusals says that operations which fail are recorded too, for FF_ERR.
	SeesRefusals bool
	// KeepsUndo says that undo gets its images before each change. The Capture is then an UndoHost.
	KeepsUndo bool
	// HostsPeers says that users can be held off while another volume changes the files, and that
	// the files which are open for writing are known. Replicas and moves need both.
	HostsPeers bool
	// CoversDir says that the server answers for the volume's directory, and so must not use
	// anything in it. After a kill the cover stays, and keeps users out until the next start.
	CoversDir bool
	// HidesFiles says that the files are under that cover, and that the back end tells Exposures
	// of each time in which they can be reached around it.
	HidesFiles bool
	// NeedsFUSE says that the back end cannot start without /dev/fuse.
	NeedsFUSE bool
}

// CheckMask refuses events that the back end cannot see.
func (a Abilities) CheckMask(mask format.Mask) error {
	if mask&format.MaskErr != 0 && !a.SeesRefusals {
		return format.Errorf(syscall.EOPNOTSUPP, "FF_ERR needs a volume that is started with 'lfs mount --audit-refusals'")
	}
	return nil
}

// CheckUndo gives EOPNOTSUPP unless the back end can keep undo.
func (a Abilities) CheckUndo() error {
	if !a.KeepsUndo {
		return format.Errorf(syscall.EOPNOTSUPP, "undo must see each change before it happens, which takes 'lfs mount'")
	}
	return nil
}

// CheckReplicas gives EOPNOTSUPP unless the back end can have replicas, or be one.
func (a Abilities) CheckReplicas() error {
	if !a.HostsPeers {
		return format.Errorf(syscall.EOPNOTSUPP, "replicas must see each change before it happens, which takes 'lfs mount'")
	}
	return nil
}
