package inspect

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
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// DescribeLogs describes the files of a log, oldest first.
func DescribeLogs(catalog *llog.Catalog) (logs []format.LogInfo) {
	for _, l := range catalog.Logs() {
		logs = append(logs, format.LogInfo{
			ID: uint64(l.ID), File: path.Join(statedir.LogDirName, l.ID.FileName()), Created: l.Created.UTC(),
			Records: l.Records, Live: l.Live, Size: uint64(l.Size), Used: uint64(l.Used),
		})
	}
	return logs
}

// SpanOf returns the addresses that one log has now, or all logs if that is 0.
func SpanOf(catalog *llog.Catalog, log uint64) (from, end llog.Address, err error) {
	id := llog.LogID(log)
	if id == 0 {
		return 0, catalog.End(), nil
	}
	if !slices.ContainsFunc(catalog.Logs(), func(l llog.LogInfo) bool { return l.ID == id }) {
		return 0, 0, format.Errorf(syscall.ENOENT, "there is no log %d; see 'lfs llog list'", log)
	}
	return llog.MakeAddress(id, 0), min(llog.MakeAddress(id+1, 0), catalog.End()), nil
}

// EachRecord visits the records at the addresses from one up to another, until visit gives an error.
func EachRecord(ctx context.Context, catalog *llog.Catalog, from, end llog.Address, visit func(format.LogRecord) error) error {
	cursor := catalog.Cursor(from)
	for ctx.Err() == nil {
		r, err := cursor.Next()
		failedBeyondEnd := err != nil && cursor.Pos() >= end
		if errors.Is(err, io.EOF) || r.Address >= end || failedBeyondEnd {
			return nil
		}
		if err != nil {
			return err
		}
		d, err := changelog.Describe(r)
		if err != nil {
			return err
		}
		err = visit(format.LogRecord{
			Log: uint64(r.Address.Log()), Index: r.Address.Index(), Offset: uint64(r.Offset), Size: uint64(r.Size),
			Kind: d.Kind, Detail: d.Detail, Entry: d.Entry,
		})
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}
