package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"syscall"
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

// twin is a volume that has reported under this one's UUID.
type twin struct {
	name string
	seen time.Time
}

// lastWords is how long a volume that stops waits for the broker.
const lastWords = time.Second

// report needs mu, so that no report overtakes a later one.
func (m *Member) report(ctx context.Context, b *bucket, state string) error {
	s := m.cfg.Volume.Describe()
	s.State, s.Problems = state, s.GetProblems()[:min(len(s.GetProblems()), maxProblems)]
	value, err := json.Marshal(s)
	if err != nil {
		return err
	}
	err = b.report(ctx, serverKey+m.cfg.UUID, value)
	if other := (&rpc.ServerReport{}); json.Unmarshal(b.usurper, other) == nil && (other.GetHost() != s.GetHost() || other.GetName() != s.GetName()) {
		m.twin.Store(&twin{describe(other), time.Now()})
	}
	return err
}

// Report tells the cluster at once which filesets the volume uses. Should that fail, the
// volume brings back any of them that is destroyed meanwhile.
func (m *Member) Report(ctx context.Context) {
	defer m.Stir()
	if b := m.bucket.Load(); b != nil && m.mu.TryLock() {
		defer m.mu.Unlock()
		ctx, cancel := context.WithTimeout(ctx, lastWords)
		defer cancel()
		_ = m.report(ctx, b, stateUp)
	}
}

func (m *Member) sayStopped(b *bucket) {
	ctx, cancel := context.WithTimeout(context.Background(), lastWords)
	defer cancel()
	m.mu.Lock()
	defer m.mu.Unlock()
	_ = m.report(ctx, b, stateStopped) // Then it shows as silent.
}

// servers reports first, which also tells the broker's time. It needs mu.
func (m *Member) servers(ctx context.Context, b *bucket) (list []*rpc.ServerReport, err error) {
	if err := m.report(ctx, b, stateUp); err != nil {
		return nil, err
	}
	entries, err := b.list(ctx, serverKeys)
	var now time.Time
	for _, entry := range entries {
		if entry.Created().After(now) {
			now = entry.Created()
		}
	}
	for _, entry := range entries {
		s := &rpc.ServerReport{}
		if entry.Operation() != jetstream.KeyValuePut || json.Unmarshal(entry.Value(), s) != nil {
			continue
		}
		s.Uuid, s.Silence = strings.ToValidUTF8(strings.TrimPrefix(entry.Key(), serverKey), "?"), int64(now.Sub(entry.Created()))
		s.Feeds = slices.DeleteFunc(s.Feeds, func(f *rpc.ServerReport_Backlog) bool { return f == nil })
		if s.State != stateStopped {
			if s.State = stateUp; time.Duration(s.Silence) > silentAfter {
				s.State = stateSilent
			}
		}
		list = append(list, s)
	}
	slices.SortFunc(list, func(a, b *rpc.ServerReport) int {
		return cmp.Or(strings.Compare(a.GetHost(), b.GetHost()), strings.Compare(a.GetName(), b.GetName()))
	})
	return list, err
}

func describe(s *rpc.ServerReport) string {
	text := "volume " + format.Quote(s.GetName()) + " on " + format.Quote(s.GetHost())
	if s.GetState() != stateUp {
		text += " (" + s.GetState() + "; see 'lfs cluster forget')"
	}
	return text
}

// Servers describes every volume that has joined, by host and name.
func (m *Member) Servers(ctx context.Context) ([]*rpc.ServerReport, error) {
	b, err := m.reach()
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.servers(ctx, b)
}

// Forget takes a volume that is not up off the list.
func (m *Member) Forget(ctx context.Context, which string) error {
	list, err := m.Servers(ctx)
	list = slices.DeleteFunc(list, func(s *rpc.ServerReport) bool {
		return which != s.GetUuid() && which != s.GetName() && which != s.GetHost()+"/"+s.GetName()
	})
	switch {
	case err != nil:
		return err
	case len(list) == 0:
		return format.Errorf(syscall.ENOENT, "the cluster has no volume %s", format.Quote(which))
	case len(list) > 1:
		return format.Errorf(syscall.EINVAL, "%d volumes are called %s; give HOST/VOLUME, or the UUID from 'lfs status --cluster --json'", len(list), format.Quote(which))
	case list[0].GetState() == stateUp:
		return format.Errorf(syscall.EBUSY, "%s is up; stop it first", describe(list[0]))
	}
	b, err := m.reach()
	if err != nil {
		return err
	}
	return b.conn.Explain(b.kv.Delete(ctx, serverKey+list[0].GetUuid()))
}
