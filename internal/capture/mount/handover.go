package mount

import (
	"cmp"
	"math"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/undo"
)

// lapsedTerm is no permit's, now or later.
const lapsedTerm = Term(math.MaxUint64)

// KnownFiles returns how many files the kernel has cached. Each takes time to hand over.
func (fs *FS) KnownFiles() int {
	fs.nodes.mu.RLock()
	defer fs.nodes.mu.RUnlock()
	return len(fs.nodes.byID)
}

// Suspend stops the serving, and returns what a successor needs to go on with it. Unlike
// Close it records nothing: open files stay open, each with its intent. Whatever changes
// files behind the kernel's back must have stopped.
func (fs *FS) Suspend(passed *handover.Descriptors) (*handover.Mount, error) {
	fs.AwaitRefresh()
	// Whatever can fail comes first.
	nodes, err := unix.MemfdCreate("nodes", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	connection, err := fs.device.Suspend(fs.stop)
	if err != nil {
		return nil, err
	}
	fs.workers.Wait()
	m := &handover.Mount{
		Connection: passed.Connection(connection), NodesFd: passed.Add(nodes), LastSpareId: fs.nodes.lastSpare,
		LastFile: fs.files.last, LastDir: fs.dirs.last, UsedByHandle: fs.usedByHandle.Load(), Started: fs.started.UnixNano(),
	}
	for handle, f := range fs.files.open {
		m.Files = append(m.Files, fs.describeFile(handle, f, passed))
	}
	// That keeps each node's writers in the order in which they came.
	slices.SortFunc(m.Files, func(a, b *handover.OpenFile) int { return cmp.Compare(a.GetHandle(), b.GetHandle()) })
	for handle, d := range fs.dirs.open {
		m.Dirs = append(m.Dirs, &handover.OpenDir{Handle: handle, Node: d.node.id, DirFd: passed.Add(d.fd), Uid: d.uid})
	}
	return m, fs.nodes.encode(descriptorWriter(nodes), func(fd int) { passed.Add(fd) })
}

// descriptorWriter is no os.File, which would close the descriptor once it is garbage.
type descriptorWriter int

func (fd descriptorWriter) Write(b []byte) (int, error) { return unix.Write(int(fd), b) }

func (fs *FS) describeFile(handle uint64, f *file, passed *handover.Descriptors) *handover.OpenFile {
	return &handover.OpenFile{
		Handle: handle, Node: f.node.id, Name: int32(slices.Index(f.node.names, f.name)), FileFd: passed.Add(f.fd),
		Flags: f.flags, Opener: handover.NewCaller(f.opener), Writer: f.writer, Direct: f.direct, AppendOnly: f.appendOnly,
		Read: f.read.Load(), AwaitsRead: f.awaitsRead.Load(), Lapsed: f.term != fs.Peers.Term(),
		Intent: uint64(f.intent), Dirty: !f.dirtySince.IsZero(), Truncated: f.truncated, Anonymous: f.anonymous,
		Cookie: uint64(f.node.track.Cookie()),
	}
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
	if err := fs.inheritNodes(int(m.GetNodesFd())); err != nil {
		return nil, err
	}
	fs.nodes.lastSpare, fs.started = m.GetLastSpareId(), time.Unix(0, m.GetStarted())
	fs.usedByHandle.Store(m.GetUsedByHandle())
	fs.files.open, fs.files.last = map[uint64]*file{}, m.GetLastFile()
	for _, x := range m.GetFiles() {
		if err := fs.inheritFile(x); err != nil {
			return nil, err
		}
	}
	fs.dirs.open, fs.dirs.last = map[uint64]*directory{}, m.GetLastDir()
	for _, x := range m.GetDirs() {
		n := fs.nodes.get(x.GetNode())
		if n == nil {
			return nil, errBadNodes
		}
		// No request has this offset, so the next one seeks to its own.
		fs.dirs.open[x.GetHandle()] = &directory{node: n, fd: int(x.GetDirFd()), uid: x.GetUid(), offset: -1}
		fs.fds.count(x.GetUid())
	}
	return fs, nil
}

func (fs *FS) inheritNodes(fd int) error {
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return os.NewSyscallError("fstat", err)
	}
	packed, err := unix.Mmap(fd, 0, int(stat.Size), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	defer func() { _ = unix.Munmap(packed) }() // It fails only for a bad address.
	pinned, err := fs.nodes.decode(packed)
	fs.fds.spare -= len(pinned)
	return err
}

func (fs *FS) inheritFile(x *handover.OpenFile) error {
	n := fs.nodes.get(x.GetNode())
	if n == nil || int(x.GetName()) >= len(n.names) {
		return errBadNodes
	}
	f := &file{
		node: n, fd: int(x.GetFileFd()), flags: x.GetFlags(), opener: x.GetOpener().Value(), writer: x.GetWriter(),
		direct: x.GetDirect(), appendOnly: x.GetAppendOnly(), term: fs.Peers.Term(), intent: changelog.Intent(x.GetIntent()),
	}
	if x.GetName() >= 0 {
		f.name = n.names[x.GetName()]
	}
	if x.GetLapsed() {
		f.term = lapsedTerm
	}
	f.read.Store(x.GetRead())
	if x.GetAwaitsRead() {
		f.awaitsRead.Store(true)
		n.awaitedReads.Add(1)
	}
	if x.GetCookie() != 0 {
		n.track = undo.TrackWith(format.Cookie(x.GetCookie()))
	}
	if f.writer {
		fs.addWriter(f, false)
	} else if f.flags&execFlag != 0 {
		n.running++
	}
	if x.GetDirty() {
		fs.markDirty(f, x.GetTruncated())
		f.anonymous = x.GetAnonymous()
	}
	n.opens.Add(1)
	fs.files.open[x.GetHandle()] = f
	fs.fds.count(f.opener.UID)
	return nil
}
