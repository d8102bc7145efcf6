package fusedev

import (
	"bytes"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// shortcut dispatches the commonest requests without go-fuse, which allocates a
// kilobyte and a channel for each. It reports false for any other.
func (w *worker) shortcut(request []byte) (reply []byte, done bool) {
	header := headerOf(request)
	if header.TotalExtlen != 0 {
		return nil, false
	}
	var code fuse.Status
	fs := w.fs
	switch header.Opcode {
	case opLookup:
		_, name := parse[fuse.InHeader](request)
		code = fs.Lookup(nil, header, cString(name), result[fuse.EntryOut](w, &reply))
	case opGetAttr:
		in, _ := parse[fuse.GetAttrIn](request)
		code = fs.GetAttr(nil, in, result[fuse.AttrOut](w, &reply))
	case opSetAttr:
		in, _ := parse[fuse.SetAttrIn](request)
		code = fs.SetAttr(nil, in, result[fuse.AttrOut](w, &reply))
	case opCreate:
		in, name := parse[fuse.CreateIn](request)
		code = fs.Create(nil, in, cString(name), result[fuse.CreateOut](w, &reply))
	case opOpen:
		in, _ := parse[fuse.OpenIn](request)
		code = fs.Open(nil, in, result[fuse.OpenOut](w, &reply))
	case opRead:
		in, _ := parse[fuse.ReadIn](request)
		return nil, w.splice(in)
	case opWrite:
		in, data := parse[fuse.WriteIn](request)
		out := result[fuse.WriteOut](w, &reply)
		out.Size, code = fs.Write(nil, in, data)
	case opUnlink:
		_, name := parse[fuse.InHeader](request)
		code = fs.Unlink(nil, header, cString(name))
	case opRelease:
		in, _ := parse[fuse.ReleaseIn](request)
		fs.Release(nil, in)
	case opForget:
		in, _ := parse[fuse.ForgetIn](request)
		fs.Forget(header.NodeId, in.Nlookup)
		return nil, true
	default:
		return nil, false
	}
	if !code.Ok() || reply == nil {
		reply = w.out[:outHeaderSize]
	}
	*outHeaderOf(reply) = fuse.OutHeader{Length: uint32(len(reply)), Status: -int32(code), Unique: header.Unique}
	return reply, true
}

// parse splits a request into its fixed part and the rest.
func parse[In any](request []byte) (*In, []byte) {
	in := (*In)(unsafe.Pointer(&request[0]))
	return in, request[unsafe.Sizeof(*in):]
}

// result returns an empty body in the worker's reply.
func result[Out any](w *worker, reply *[]byte) *Out {
	out := (*Out)(unsafe.Pointer(&w.out[outHeaderSize]))
	*reply = w.out[:outHeaderSize+int(unsafe.Sizeof(*out))]
	clear(*reply)
	return out
}

func cString(b []byte) string { return string(b[:bytes.IndexByte(b, 0)]) }
