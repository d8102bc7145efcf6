package llapi

import (
	"context"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Check verifies the volume's definitions and log while it runs. Damage is in
// the report; the error is for what kept the server from looking.
func (c *Client) Check(ctx context.Context) (format.CheckReport, error) {
	x, err := rpc.NewInspectClient(c.conn).Check(ctx, &rpc.CheckRequest{})
	return format.CheckReport{
		StateDir: string(x.GetStateDir()), Records: x.GetRecords(),
		Damage: convertAll(x.GetDamage(), func(d *rpc.CheckReply_Damage) format.Damage {
			return format.Damage{File: d.GetFile(), Offset: d.GetOffset(), Cause: string(d.GetCause())}
		}),
	}, c.translate(err)
}

// Logs describes the files of the volume's log, oldest first.
func (c *Client) Logs(ctx context.Context) ([]format.LogInfo, error) {
	x, err := rpc.NewInspectClient(c.conn).LogList(ctx, &rpc.LogListRequest{})
	return convertAll(x.GetLogs(), func(l *rpc.LogListReply_Log) format.LogInfo {
		return format.LogInfo{
			ID: l.GetId(), File: l.GetFile(), Created: timeOf(l.GetCreated()),
			Records: l.GetRecords(), Live: l.GetLive(), Size: l.GetSize(), Used: l.GetUsed(),
		}
	}), c.translate(err)
}

// LogRecords visits the records that one log has at the time of the call, or
// those of all logs if log is 0. It ends with EBADMSG at a damaged one.
func (c *Client) LogRecords(ctx context.Context, log uint64, visit func(format.LogRecord) error) error {
	req := &rpc.LogReadRequest{Log: log}
	for {
		page, err := rpc.NewInspectClient(c.conn).LogRead(ctx, req)
		if len(page.GetRecords()) == 0 {
			return c.translate(err)
		}
		for _, x := range page.GetRecords() {
			record, err := logRecord(x)
			if err == nil {
				err = visit(record)
			}
			if err != nil {
				return err
			}
		}
		req.Next = page.GetNext()
		req.End = page.GetEnd()
	}
}

func logRecord(x *rpc.LogReadReply_Record) (format.LogRecord, error) {
	r := format.LogRecord{
		Log: x.GetLog(), Index: x.GetIndex(), Offset: x.GetOffset(), Size: x.GetSize(),
		Kind: x.GetKind(), Detail: x.GetDetail(),
	}
	if len(x.GetEntry()) == 0 {
		return r, nil
	}
	raw, _, err := format.Split(x.GetEntry())
	if err != nil {
		return r, err
	}
	r.Entry = new(format.Entry)
	return r, raw.Decode(r.Entry)
}
