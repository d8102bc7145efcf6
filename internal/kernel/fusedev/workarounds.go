package fusedev

import "github.com/hanwen/go-fuse/v2/fuse"

// go-fuse keeps the name .go-fuse-epoll-hack in the root for itself, and never
// passes on a request that has it. So requests that carry a name travel through
// go-fuse with this id for the root, and type workarounds puts the real one back.
const hiddenRoot = 0

func hideRoot(header *fuse.InHeader) {
	if header.NodeId != fuse.FUSE_ROOT_ID {
		return
	}
	switch header.Opcode {
	case opLookup, opSymlink, opMknod, opMkdir, opUnlink, opRmdir, opRename, opRename2, opLink, opCreate,
		opSetXAttr, opGetXAttr, opRemoveXAttr:
		header.NodeId = hiddenRoot
	}
}

func showRoot(node *uint64) {
	if *node == hiddenRoot {
		*node = fuse.FUSE_ROOT_ID
	}
}

// workarounds stands between go-fuse and a file system, and keeps the quirks of the
// one from the other.
type workarounds struct{ fuse.RawFileSystem }

// Read makes no result mean no data. go-fuse would send the whole buffer, with
// whatever an earlier request left in it.
func (s workarounds) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	result, status := s.RawFileSystem.Read(cancel, in, buf)
	if result == nil && status.Ok() {
		result = fuse.ReadResultData(nil)
	}
	return result, status
}

func (s workarounds) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Lookup(cancel, in, name, out)
}

func (s workarounds) Symlink(
	cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut,
) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Symlink(cancel, in, target, name, out)
}

func (s workarounds) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Mknod(cancel, in, name, out)
}

func (s workarounds) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Mkdir(cancel, in, name, out)
}

func (s workarounds) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Unlink(cancel, in, name)
}

func (s workarounds) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Rmdir(cancel, in, name)
}

func (s workarounds) Rename(cancel <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Rename(cancel, in, oldName, newName)
}

func (s workarounds) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Link(cancel, in, name, out)
}

func (s workarounds) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Create(cancel, in, name, out)
}

func (s workarounds) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.SetXAttr(cancel, in, name, value)
}

func (s workarounds) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	showRoot(&in.NodeId)
	return s.RawFileSystem.GetXAttr(cancel, in, name, dest)
}

func (s workarounds) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.RemoveXAttr(cancel, in, name)
}
