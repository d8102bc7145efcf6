package mount

import (
	"maps"
	"math"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// lapsedTerm is no permit's, now or later.
const lapsedTerm = capture.Term(math.MaxUint64)

// KnownFiles returns how many files the kernel has cached. Each takes time to hand over.
func (fs *FS) KnownFiles() int { return fs.table.Len() }

// Suspend stops the serving, and returns what a successor needs to go on with it. Unlike
// Close it records nothing: open files stay open, each with its intent. Whatever changes
// files without the kernel must have stopped.
func (fs *FS) Suspend(passed *handover.Descriptors) (*handover.Mount, error) {
	fs.AwaitRefresh()
	// Whatever can fail comes first.
	tableFD, err := unix.MemfdCreate("nodes", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	connection, err := fs.device.Suspend(fs.stop)
	if err != nil {
		return nil, err
	}
	fs.background.Wait()
	m := &handover.Mount{
		Connection:   passed.Connection(connection),
		NodesFd:      passed.Add(tableFD),
		LastSpareId:  fs.table.LastSpareID(),
		UsedByHandle: fs.exports.used.Load(),
		Started:      fs.reserved.created.UnixNano(),
	}
	m.Files, m.LastFile = fs.files.suspend(fs.cfg.Peers.Term(), passed)
	m.Dirs, m.LastDir = suspendDirs(&fs.dirs, passed)
	return m, fs.table.Encode(descriptorWriter(tableFD), func(fd int) { passed.Add(fd) })
}

// descriptorWriter is no os.File, which would close the descriptor once it is garbage.
type descriptorWriter int

func (fd descriptorWriter) Write(b []byte) (int, error) { return unix.Write(int(fd), b) }

// suspend describes the open files, and returns the last handle. term is the latest.
func (o *openFiles) suspend(term capture.Term, passed *handover.Descriptors) (files []*handover.OpenFile, last uint64) {
	open, last := o.handles.Snapshot()
	// The order of the handles keeps each node's writers in the order in which they came.
	for _, handle := range slices.Sorted(maps.Keys(open)) {
		f := open[handle]
		files = append(files, &handover.OpenFile{
			Handle:     handle,
			Node:       f.Node.ID,
			Name:       int32(f.Node.IndexOf(f.Name)),
			FileFd:     passed.Add(f.FD),
			Flags:      f.Flags,
			Opener:     handover.NewCaller(f.Opener),
			Writer:     f.Writer,
			Direct:     f.Direct,
			AppendOnly: f.AppendOnly,
			Read:       f.ReadRecorded.Load(),
			AwaitsRead: f.AwaitsRead(),
			Lapsed:     capture.Term(f.Term) != term,
			Intent:     uint64(f.Intent),
			Dirty:      f.IsDirty(),
			Truncated:  f.Truncated,
			Anonymous:  f.Anonymous,
			Cookie:     uint64(f.Node.Track.Cookie()),
		})
	}
	return files, last
}

func suspendDirs(handles *nodes.Handles[directory], passed *handover.Descriptors) (dirs []*handover.OpenDir, last uint64) {
	open, last := handles.Snapshot()
	for handle, d := range open {
		dirs = append(dirs, &handover.OpenDir{Handle: handle, Node: d.node.ID, DirFd: passed.Add(d.fd), Uid: d.uid})
	}
	return dirs, last
}

// OpenIntents returns the intents that stand for the files of a suspended mount. The log
// must not settle them, as it would after a kill.
func OpenIntents(m *handover.Mount) (intents []changelog.Intent) {
	for _, f := range m.GetFiles() {
		if f.GetIntent() != 0 {
			intents = append(intents, changelog.Intent(f.GetIntent()))
		}
	}
	return intents
}

// Inherit is New for a mount that another program has suspended. Until Serve it changes
// nothing that was handed over, so that can still go back.
func Inherit(m *handover.Mount, cfg Config) (*FS, error) {
	device, err := fusedev.Inherit(m.GetConnection().Value())
	if err != nil {
		return nil, err
	}
	fs, err := New(device, cfg)
	if err != nil {
		return nil, err
	}
	fs.reserved.created = time.Unix(0, m.GetStarted())
	fs.exports.used.Store(m.GetUsedByHandle())
	if err := inheritTable(m, fs.table); err != nil {
		return nil, err
	}
	if err := fs.files.inherit(m, fs.table, cfg.Peers.Term()); err != nil {
		return nil, err
	}
	if err := fs.inheritDirs(m); err != nil {
		return nil, err
	}
	return fs, nil
}

func inheritTable(m *handover.Mount, table *nodes.Table) error {
	fd := int(m.GetNodesFd())
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return os.NewSyscallError("fstat", err)
	}
	packed, err := unix.Mmap(fd, 0, int(stat.Size), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	defer func() { _ = unix.Munmap(packed) }() // It fails only for a bad address.
	return table.Decode(packed, m.GetLastSpareId())
}

func (fs *FS) inheritDirs(m *handover.Mount) error {
	open := map[uint64]*directory{}
	for _, x := range m.GetDirs() {
		n := fs.table.Get(x.GetNode())
		if n == nil {
			return nodes.ErrMalformed
		}
		// No request has this offset, so the next one seeks to its own.
		open[x.GetHandle()] = &directory{node: n, fd: int(x.GetDirFd()), uid: x.GetUid(), offset: -1}
		fs.fds.Count(x.GetUid())
	}
	fs.dirs.Restore(open, m.GetLastDir())
	return nil
}

// inherit takes up a predecessor's open files. Those whose permit had not lapsed get term.
func (o *openFiles) inherit(m *handover.Mount, table *nodes.Table, term capture.Term) error {
	open := map[uint64]*nodes.File{}
	for _, x := range m.GetFiles() {
		f, err := inheritFile(x, table, term)
		if err != nil {
			return err
		}
		o.joinNode(f, false)
		if x.GetDirty() {
			o.writes.markDirty(f, x.GetTruncated())
			f.Anonymous = x.GetAnonymous()
		}
		o.fds.Count(f.Opener.UID)
		open[x.GetHandle()] = f
	}
	o.handles.Restore(open, m.GetLastFile())
	return nil
}

func inheritFile(x *handover.OpenFile, table *nodes.Table, term capture.Term) (*nodes.File, error) {
	n := table.Get(x.GetNode())
	if n == nil {
		return nil, nodes.ErrMalformed
	}
	name, ok := n.NameAt(int(x.GetName()))
	if !ok {
		return nil, nodes.ErrMalformed
	}
	if x.GetLapsed() {
		term = lapsedTerm
	}
	f := &nodes.File{
		Node:       n,
		Name:       name,
		FD:         int(x.GetFileFd()),
		Flags:      x.GetFlags(),
		Opener:     x.GetOpener().Value(),
		Writer:     x.GetWriter(),
		Direct:     x.GetDirect(),
		AppendOnly: x.GetAppendOnly(),
		Term:       uint64(term),
		Intent:     changelog.Intent(x.GetIntent()),
	}
	f.ReadRecorded.Store(x.GetRead())
	if x.GetAwaitsRead() {
		f.AwaitRead()
	}
	if x.GetCookie() != 0 {
		n.Track = journal.TrackWith(format.Cookie(x.GetCookie()))
	}
	return f, nil
}
