package mount

import (
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/process"
)

// openFiles follows the files that users have open, from their handles to their close entries.
type openFiles struct {
	handles nodes.Handles[nodes.File]

	log      *changelog.Log
	fds      *nodes.Descriptors
	events   *eventBuilder
	recorder *recorder
	writes   *writeTracker
	undo     *undoHooks
	cache    *kernelCache
	ioEpochs *ioEpochs
}

// add gives the kernel its handle of a file, whose open has the event opened or none. It needs
// the node's lock.
func (o *openFiles) add(f *nodes.File, opened *changelog.Event, created bool, out *fuse.OpenOut) {
	o.joinNode(f, created)
	out.OpenFlags = fuse.FOPEN_NOFLUSH | o.cache.openFlags(f, o.recordsRead(f, opened))
	out.Fh = o.handles.Add(f)
}

// joinNode counts a file among those that are open on its node.
func (o *openFiles) joinNode(f *nodes.File, created bool) {
	n := f.Node
	n.Opens.Add(1)
	if f.Writer {
		n.Writers = append(n.Writers, f)
		if len(n.Writers) == 1 {
			o.ioEpochs.begin(n.FID, created)
		}
	} else if f.IsExecuted() {
		n.Executions++
	}
}

// recordsRead reports whether any consumer would get the entry of a file's first read.
func (o *openFiles) recordsRead(f *nodes.File, opened *changelog.Event) bool {
	if f.IsWriteOnly() {
		return false
	}
	if opened == nil && o.log.Wants(format.MaskRead) {
		opened = o.events.onFile(format.TypeRead, f, nil)
	}
	return opened != nil && o.log.Interests(opened, format.MaskRead)
}

// readNeedsEntry reports whether the next read of a file has to go through noteRead.
func (o *openFiles) readNeedsEntry(f *nodes.File) bool {
	return !f.ReadRecorded.Load() && o.log.Wants(format.MaskRead)
}

// noteRead records a file's first read. If it cannot, the data must not be handed over.
func (o *openFiles) noteRead(f *nodes.File) error {
	if !o.readNeedsEntry(f) {
		return nil
	}
	o.recorder.lock(f.Node)
	defer o.recorder.unlock(f.Node)
	if f.ReadRecorded.Load() {
		return nil
	}
	o.writes.reportEarlier(f.Node)
	read := changelog.Step{Event: o.events.onFile(format.TypeRead, f, nil)}
	if err := o.recorder.record(llog.NeedOrdinary, read); err != nil {
		return err
	}
	f.ReadRecorded.Store(true)
	f.EndAwaitRead()
	return nil
}

// noteCachedRead records the read for which the kernel wants an open file's attributes.
// Its only other use for them is a seek from the end.
func (o *openFiles) noteCachedRead(in *fuse.GetAttrIn) error {
	f := o.handles.Get(in.Fh())
	if f == nil || !f.AwaitsRead() {
		return nil
	}
	if !f.IsExecuted() && process.Seeking(in.Pid) {
		return nil
	}
	return o.noteRead(f)
}

// close records the last writes and the close of a file whose handle has been taken.
func (o *openFiles) close(f *nodes.File) {
	n := f.Node
	n.Opens.Add(-1)
	f.EndAwaitRead()
	defer o.fds.CloseReserved(f.FD, f.Opener.UID)
	o.recorder.lock(n)
	defer o.recorder.unlock(n)

	closed := o.events.onFile(format.TypeClose, f, nil)
	var written *changelog.Event
	if closed != nil && f.Writer && f.IsDirty() {
		written = writeEvent(f, *closed)
	}
	if f.Writer {
		finished := o.removeWriter(f)
		if finished && closed != nil {
			closed.Flags |= format.FlagFinished
		}
	} else if f.IsExecuted() {
		n.Executions--
	}
	o.recorder.finish(changelog.Step{Event: written}, changelog.Step{Event: closed, Settles: f.Intent})
}

// removeWriter reports whether the file was the last writer of a node that has changed.
func (o *openFiles) removeWriter(f *nodes.File) (finished bool) {
	n := f.Node
	n.Writers = slices.DeleteFunc(n.Writers, func(other *nodes.File) bool { return other == f })
	if len(n.Writers) == 0 {
		o.undo.afterWriting(f)
		finished = n.Changed
		n.Changed = false
		o.ioEpochs.end(n.FID)
	}
	o.writes.markClean(f)
	return finished
}

// WriteMappings makes the kernel write out what users have changed through shared
// mappings, which it may otherwise hold back for half a minute.
func (fs *FS) WriteMappings() {
	for _, f := range fs.files.handles.All() {
		if f.MayWriteMapping() {
			_ = fs.device.InvalidateData(f.Node.ID, 0, 0) // It fails only once the mount is gone.
		}
	}
}

// MayBeMapped reports whether the kernel could hold changes to a file that it has not sent.
func (fs *FS) MayBeMapped(fid format.FID) bool {
	n := fs.table.Find(fid)
	if n == nil {
		return false
	}
	n.Mu.Lock()
	defer n.Mu.Unlock()
	return slices.ContainsFunc(n.Writers, (*nodes.File).MayWriteMapping)
}
