package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Config describes a mount.
type Config struct {
	Tree     *tree.Tree
	Log      *changelog.Log
	Filesets *fileset.Registry
	Mutator  *mutate.Mutator
	Journal  *journal.Journal
	Undo     *undo.Undo
	// State is the state directory, which no name may lead to.
	State format.FID
	// FeedDir is where .lustre/feed points.
	FeedDir string
	// Audit is for a mount without default_permissions. The server then checks every right
	// itself, so that refusals can be recorded, and the kernel caches no name.
	Audit bool
	// Exposed says that the files are in a directory that users can reach too.
	Exposed bool
	// Bypassed is what SetBypassed starts from.
	Bypassed bool
	// Peers knows of the other volumes that can change the files.
	Peers capture.Peers
	// Replica says that the other volumes usually make the changes, so the kernel caches nothing.
	Replica bool
}

// connectionOptions says what to agree on with the kernel.
func connectionOptions(cfg Config) fusedev.Options {
	opts := fusedev.Options{
		Add:           fuse.CAP_DONT_MASK | fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_EXPORT_SUPPORT,
		Spin:          fusedev.DefaultSpin,
		IgnoresCancel: true,
	}
	if kernel.Has(kernel.FUSEKillPriv) {
		opts.Add |= fuse.CAP_HANDLE_KILLPRIV_V2
	} else {
		opts.Add |= fuse.CAP_HANDLE_KILLPRIV
	}
	if kernel.Has(kernel.FUSEDirectMmap) {
		opts.Add |= fuse.CAP_DIRECT_IO_ALLOW_MMAP
	}
	if cfg.Audit {
		opts.Omit |= fuse.CAP_READDIRPLUS // It would cache names.
	} else {
		opts.Add |= fuse.CAP_POSIX_ACL | fuse.CAP_READDIRPLUS_AUTO | fuse.CAP_CACHE_SYMLINKS
	}
	if cfg.Replica {
		opts.Add &^= fuse.CAP_READDIRPLUS_AUTO
		opts.Omit |= fuse.CAP_READDIRPLUS
	}
	// This makes the kernel check a file's attributes before it reads from its cache.
	if !cfg.Exposed && !cfg.Bypassed && kernel.Has(kernel.FUSEDirectMmap) {
		opts.Omit |= fuse.CAP_AUTO_INVAL_DATA
	}
	return opts
}
