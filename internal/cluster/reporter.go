package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// The states of a server.
const (
	stateUp      = "up"
	stateStopped = "stopped"
	stateSilent  = "silent"
)

const (
	// heartbeat is the longest time between two reports of a volume.
	heartbeat = 5 * time.Second
	// silentAfter is how long a volume may go without a report and still count as up.
	silentAfter = 4 * heartbeat
)

// reporter writes the volume's status to the bucket, and reads that of all volumes. Whatever
// reports needs Member.mu, so that no report overtakes a later one.
type reporter struct {
	key      string
	describe func() *rpc.ServerReport
	// duplicate is the last other volume that was seen to report under key.
	duplicate atomic.Pointer[duplicate]
}

// duplicate is a copy of this volume, with its UUID.
type duplicate struct {
	name string
	seen time.Time
}

func (r *reporter) report(ctx context.Context, b *bucket, state string) error {
	own := r.describe()
	own.State = state
	own.Problems = own.GetProblems()[:min(len(own.GetProblems()), maxProblems)]
	value, err := json.Marshal(own)
	if err != nil {
		return err
	}
	err = b.report(ctx, r.key, value)
	other := &rpc.ServerReport{}
	if json.Unmarshal(b.foundInstead, other) != nil {
		return err
	}
	if other.GetHost() != own.GetHost() || other.GetName() != own.GetName() {
		r.duplicate.Store(&duplicate{name: describeServer(other), seen: time.Now()})
	}
	return err
}

// recentDuplicate names a copy of this volume that still reports, if there is one.
func (r *reporter) recentDuplicate() string {
	other := r.duplicate.Load()
	if other == nil || time.Since(other.seen) >= 2*silentAfter {
		return ""
	}
	return other.name
}

// servers returns every volume's last report, by host and name. It reports first, so that the
// newest report tells the broker's time.
func (r *reporter) servers(ctx context.Context, b *bucket) ([]*rpc.ServerReport, error) {
	if err := r.report(ctx, b, stateUp); err != nil {
		return nil, err
	}
	entries, err := b.list(ctx, serverKeys)
	if err != nil {
		return nil, err
	}
	var now time.Time
	for _, entry := range entries {
		if entry.Created().After(now) {
			now = entry.Created()
		}
	}
	var list []*rpc.ServerReport
	for _, entry := range entries {
		if s := decodeReport(entry, now); s != nil {
			list = append(list, s)
		}
	}
	slices.SortFunc(list, func(a, b *rpc.ServerReport) int {
		return cmp.Or(strings.Compare(a.GetHost(), b.GetHost()), strings.Compare(a.GetName(), b.GetName()))
	})
	return list, nil
}

// decodeReport returns nil for a key that was deleted, or holds no report.
func decodeReport(entry jetstream.KeyValueEntry, now time.Time) *rpc.ServerReport {
	s := &rpc.ServerReport{}
	if entry.Operation() != jetstream.KeyValuePut || json.Unmarshal(entry.Value(), s) != nil {
		return nil
	}
	silence := now.Sub(entry.Created())
	s.Silence = int64(silence)
	s.Uuid = strings.ToValidUTF8(strings.TrimPrefix(entry.Key(), serverKey), "?")
	s.Feeds = slices.DeleteFunc(s.Feeds, func(f *rpc.ServerReport_Backlog) bool { return f == nil })
	if s.State == stateStopped {
		return s
	}
	s.State = stateUp
	if silence > silentAfter {
		s.State = stateSilent
	}
	return s
}

// describeServer names a volume in a message.
func describeServer(s *rpc.ServerReport) string {
	text := "volume " + format.Quote(s.GetName()) + " on " + format.Quote(s.GetHost())
	if s.GetState() != stateUp {
		text += " (" + s.GetState() + "; see 'lfs cluster forget')"
	}
	return text
}
