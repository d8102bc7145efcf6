package wire

import (
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// maxCommand is how much of a caller's command name is accepted.
const maxCommand = 64

// OriginMessage encodes who made a change. The zero origin is absent.
func OriginMessage(o journal.Origin) *rpc.PeerMessage_Origin {
	if o == (journal.Origin{}) {
		return nil
	}
	x := callerMessage(o.Caller)
	x.Cookie = uint64(o.Cookie)
	return x
}

// OriginOf decodes who made a change. An absent origin has the unknown caller.
func OriginOf(x *rpc.PeerMessage_Origin) journal.Origin {
	if x == nil {
		return journal.Origin{Caller: format.UnknownCaller()}
	}
	return journal.Origin{Cookie: format.Cookie(x.GetCookie()), Caller: callerOf(x)}
}

func callerMessage(c format.Caller) *rpc.PeerMessage_Origin {
	items := c.AppendItems(nil, format.Caller{PID: c.PID, Comm: c.Comm})
	return &rpc.PeerMessage_Origin{Uid: c.UID, Gid: c.GID, Pid: c.PID, Comm: []byte(c.Comm), Items: items}
}

func callerOf(x *rpc.PeerMessage_Origin) format.Caller {
	c := format.Caller{UID: x.GetUid(), GID: x.GetGid(), PID: x.GetPid(), Comm: string(x.GetComm())}
	if c.DecodeItems(x.GetItems()) != nil {
		// A caller that cannot be read whole is not guessed at.
		return format.UnknownCaller()
	}
	c.Comm, _, _ = strings.Cut(c.Comm[:min(len(c.Comm), maxCommand)], "\x00")
	return c
}
