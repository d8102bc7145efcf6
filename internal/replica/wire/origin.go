package wire

import (
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo"
)

// maxCommand is how much of a caller's command name is accepted.
const maxCommand = 64

// OriginMessage encodes who made a change. The zero origin is absent.
func OriginMessage(o undo.Origin) *rpc.PeerMessage_Origin {
	if o == (undo.Origin{}) {
		return nil
	}
	x := callerMessage(o.Caller)
	x.Cookie = uint64(o.Cookie)
	return x
}

// OriginOf decodes who made a change. An absent origin has the unknown caller.
func OriginOf(x *rpc.PeerMessage_Origin) undo.Origin {
	if x == nil {
		return undo.Origin{Caller: format.UnknownCaller()}
	}
	return undo.Origin{Cookie: format.Cookie(x.GetCookie()), Caller: callerOf(x)}
}

func callerMessage(c format.Caller) *rpc.PeerMessage_Origin {
	return &rpc.PeerMessage_Origin{Uid: c.UID, Gid: c.GID, Pid: c.PID, Comm: []byte(c.Comm)}
}

func callerOf(x *rpc.PeerMessage_Origin) format.Caller {
	sent := x.GetComm()
	comm, _, _ := strings.Cut(string(sent[:min(len(sent), maxCommand)]), "\x00")
	return format.Caller{UID: x.GetUid(), GID: x.GetGid(), PID: x.GetPid(), Comm: comm}
}
