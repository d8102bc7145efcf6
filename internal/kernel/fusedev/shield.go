package fusedev

import "github.com/hanwen/go-fuse/v2/fuse"

// go-fuse keeps the name .go-fuse-epoll-hack in the root for itself, and never
// passes on a request that has it. So requests that carry a name travel through
// go-fuse with this id for the root, and shield puts the real one back.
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

// shield stands between go-fuse and a file system, and keeps the quirks of the
// one from the other.
type shield struct{ fuse.RawFileSystem }

// Read makes no result mean no data. go-fuse would send the whole buffer, with
// whatever an earlier request left in it.
func (s shield) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	result, status := s.RawFileSystem.Read(cancel, in, buf)
	if result == nil && status.Ok() {
		result = fuse.ReadResultData(nil)
	}
	return result, status
}

func (s shield) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Lookup(cancel, in, name, out)
}

func (s shield) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Symlink(cancel, in, target, name, out)
}

func (s shield) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Mknod(cancel, in, name, out)
}

func (s shield) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Mkdir(cancel, in, name, out)
}

func (s shield) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Unlink(cancel, in, name)
}

func (s shield) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Rmdir(cancel, in, name)
}

func (s shield) Rename(cancel <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Rename(cancel, in, oldName, newName)
}

func (s shield) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Link(cancel, in, name, out)
}

func (s shield) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.Create(cancel, in, name, out)
}

func (s shield) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.SetXAttr(cancel, in, name, value)
}

func (s shield) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	showRoot(&in.NodeId)
	return s.RawFileSystem.GetXAttr(cancel, in, name, dest)
}

func (s shield) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	showRoot(&in.NodeId)
	return s.RawFileSystem.RemoveXAttr(cancel, in, name)
}
