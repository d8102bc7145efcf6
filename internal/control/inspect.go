package control

import (
	"context"
	"errors"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
	"github.com/llfeed/llfeed/internal/volume/inspect"
)

// recordsPage is the size at which a reply of records ends. Each page walks its
// log from the start, so they should be few.
const recordsPage = 2 << 20

var errPageFull = errors.New("the page is full")

// inspectService serves lfs check and lfs llog.
type inspectService struct {
	rpc.UnimplementedInspectServer
	volume *volume.Volume
}

func (s inspectService) Check(ctx context.Context, _ *rpc.CheckRequest) (*rpc.CheckReply, error) {
	snapshot, err := s.volume.Parts.Store.Snapshot()
	if err != nil {
		return nil, err
	}
	var census changelog.Census
	found, err := s.volume.Parts.Log.Check(ctx, &census)
	if err != nil {
		return nil, err
	}
	reply := &rpc.CheckReply{StateDir: []byte(s.volume.StatePath()), Records: census.Records}
	for _, d := range append(inspect.DefinitionsDamage(snapshot, true), inspect.LogDamage(found)...) {
		reply.Damage = append(reply.Damage, &rpc.CheckReply_Damage{File: d.File, Offset: d.Offset, Cause: []byte(d.Cause)})
	}
	return reply, nil
}

func (s inspectService) LogList(context.Context, *rpc.LogListRequest) (*rpc.LogListReply, error) {
	reply := &rpc.LogListReply{}
	for _, l := range inspect.DescribeLogs(s.volume.Parts.Log.Catalog()) {
		reply.Logs = append(reply.Logs, &rpc.LogListReply_Log{
			Id: l.ID, File: l.File, Created: l.Created.UnixNano(),
			Records: l.Records, Live: l.Live, Size: l.Size, Used: l.Used,
		})
	}
	return reply, nil
}

func (s inspectService) LogRead(ctx context.Context, req *rpc.LogReadRequest) (_ *rpc.LogReadReply, err error) {
	catalog := s.volume.Parts.Log.Catalog()
	from := llog.Address(req.GetNext())
	end := llog.Address(req.GetEnd())
	if end == 0 { // It is the first page.
		from, end, err = inspect.SpanOf(catalog, req.GetLog())
		if err != nil {
			return nil, err
		}
	}
	reply := &rpc.LogReadReply{End: uint64(end)}
	size := 0
	err = inspect.EachRecord(ctx, catalog, from, end, func(r format.LogRecord) error {
		record := &rpc.LogReadReply_Record{
			Log: r.Log, Index: r.Index, Offset: r.Offset, Size: r.Size, Kind: r.Kind, Detail: r.Detail,
		}
		if r.Entry != nil {
			record.Entry = r.Entry.Append(nil)
		}
		reply.Records = append(reply.Records, record)
		reply.Next = uint64(llog.MakeAddress(llog.LogID(r.Log), r.Index) + 1)
		size += len(record.Kind) + len(record.Detail) + len(record.Entry)
		if size >= recordsPage {
			return errPageFull
		}
		return nil
	})
	if len(reply.Records) > 0 { // The next page meets a failure again.
		return reply, nil
	}
	return reply, err
}
