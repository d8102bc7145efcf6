package volume

import (
	"context"
	"errors"
	"io"
	"path"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
)

// recordsPage is the size at which a reply of records ends. Each page walks its
// log from the start, so they should be few.
const recordsPage = 2 << 20

var errPageFull = errors.New("the page is full")

// inspection serves lfs check and lfs llog.
type inspection struct {
	rpc.UnimplementedInspectServer
	volume *Volume
}

func (i inspection) Check(ctx context.Context, _ *rpc.CheckRequest) (*rpc.CheckReply, error) {
	snap, err := i.volume.store.Snapshot()
	if err != nil {
		return nil, err
	}
	var census changelog.Census
	found, err := i.volume.log.Check(ctx, &census)
	if err != nil {
		return nil, err
	}
	reply := &rpc.CheckReply{StateDir: []byte(i.volume.state.path), Records: census.Records}
	for _, d := range append(definitionsDamage(snap, true), logDamage(found)...) {
		reply.Damage = append(reply.Damage, &rpc.CheckReply_Damage{File: d.File, Offset: d.Offset, Cause: []byte(d.Cause)})
	}
	return reply, nil
}

func (i inspection) LogList(context.Context, *rpc.LogListRequest) (*rpc.LogListReply, error) {
	reply := &rpc.LogListReply{}
	for _, l := range describeLogs(i.volume.log.Catalog()) {
		reply.Logs = append(reply.Logs, &rpc.LogListReply_Log{
			Id: l.ID, File: l.File, Created: l.Created.UnixNano(), Records: l.Records, Live: l.Live, Size: l.Size, Used: l.Used,
		})
	}
	return reply, nil
}

func (i inspection) LogRead(ctx context.Context, req *rpc.LogReadRequest) (_ *rpc.LogReadReply, err error) {
	catalog := i.volume.log.Catalog()
	from, end := llog.Address(req.GetNext()), llog.Address(req.GetEnd())
	if end == 0 {
		if from, end, err = spanOf(catalog, req.GetLog()); err != nil {
			return nil, err
		}
	}
	reply, size := &rpc.LogReadReply{End: uint64(end)}, 0
	err = eachRecord(ctx, catalog, from, end, func(r format.LogRecord) error {
		x := &rpc.LogReadReply_Record{Log: r.Log, Index: r.Index, Offset: r.Offset, Size: r.Size, Kind: r.Kind, Detail: r.Detail}
		if r.Entry != nil {
			x.Entry = r.Entry.Append(nil)
		}
		reply.Records, reply.Next = append(reply.Records, x), uint64(llog.MakeAddress(llog.LogID(r.Log), r.Index)+1)
		if size += len(x.Kind) + len(x.Detail) + len(x.Entry); size >= recordsPage {
			return errPageFull
		}
		return nil
	})
	if len(reply.Records) > 0 { // The next page meets a failure again.
		return reply, nil
	}
	return reply, err
}

func describeLogs(catalog *llog.Catalog) (logs []format.LogInfo) {
	for _, l := range catalog.Logs() {
		logs = append(logs, format.LogInfo{
			ID: uint64(l.ID), File: path.Join(logDirName, l.ID.FileName()), Created: l.Created.UTC(),
			Records: l.Records, Live: l.Live, Size: uint64(l.Size), Used: uint64(l.Used),
		})
	}
	return logs
}

// spanOf returns the cookies that one log has now, or all logs if that is 0.
func spanOf(catalog *llog.Catalog, log uint64) (from, end llog.Address, err error) {
	id := llog.LogID(log)
	if id == 0 {
		return 0, catalog.End(), nil
	}
	if !slices.ContainsFunc(catalog.Logs(), func(l llog.LogInfo) bool { return l.ID == id }) {
		return 0, 0, format.Errorf(syscall.ENOENT, "there is no log %d; see 'lfs llog list'", log)
	}
	return llog.MakeAddress(id, 0), min(llog.MakeAddress(id+1, 0), catalog.End()), nil
}

func eachRecord(ctx context.Context, catalog *llog.Catalog, from, end llog.Address, visit func(format.LogRecord) error) error {
	for cursor := catalog.Cursor(from); ctx.Err() == nil; {
		r, err := cursor.Next()
		if errors.Is(err, io.EOF) || r.Address >= end || (err != nil && cursor.Pos() >= end) {
			return nil
		}
		var d changelog.Description
		if err == nil {
			d, err = changelog.Describe(r)
		}
		if err == nil {
			err = visit(format.LogRecord{
				Log: uint64(r.Address.Log()), Index: r.Address.Index(), Offset: uint64(r.Offset), Size: uint64(r.Size),
				Kind: d.Kind, Detail: d.Detail, Entry: d.Entry,
			})
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}
