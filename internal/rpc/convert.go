package rpc

import (
	"time"

	"github.com/llfeed/llfeed/format"
)

// NewFID converts a FID to its message.
func NewFID(f format.FID) *FID { return &FID{Seq: f.Seq, Oid: f.OID, Ver: f.Ver} }

// Value converts the message back.
func (x *FID) Value() format.FID {
	return format.FID{Seq: x.GetSeq(), OID: x.GetOid(), Ver: x.GetVer()}
}

// NewPolicy converts a policy to its message.
func NewPolicy(p format.Policy) *Policy {
	x := &Policy{
		Mask: uint32(p.Mask), EntryTimeout: int64(p.EntryTimeout), AbortTimeout: int64(p.AbortTimeout),
		AbortSize: p.AbortSize, RateLimit: p.RateLimit, Users: p.Users,
	}
	for _, glob := range p.Exclude {
		x.Exclude = append(x.Exclude, []byte(glob))
	}
	return x
}

// Value converts the message back.
func (x *Policy) Value() format.Policy {
	p := format.Policy{
		Mask: format.Mask(x.GetMask()), EntryTimeout: time.Duration(x.GetEntryTimeout()),
		AbortTimeout: time.Duration(x.GetAbortTimeout()), AbortSize: x.GetAbortSize(),
		RateLimit: x.GetRateLimit(), Users: x.GetUsers(),
	}
	for _, glob := range x.GetExclude() {
		p.Exclude = append(p.Exclude, string(glob))
	}
	return p
}
