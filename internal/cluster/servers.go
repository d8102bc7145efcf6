package cluster

import (
	"context"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// reportTimeout is how long a report may hold up a command, or the volume's stop.
const reportTimeout = time.Second

// Report tells the cluster at once which filesets the volume uses. Should that fail, the volume
// brings back any of them that is destroyed meanwhile.
func (m *Member) Report(ctx context.Context) {
	defer m.wake()
	b := m.bucket.Load()
	if b == nil || !m.mu.TryLock() { // Whoever has the lock may be waiting for a broker that is away.
		return
	}
	defer m.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	_ = m.reporter.report(ctx, b, stateUp) // The wake brings another.
}

func (m *Member) reportStopped(b *bucket) {
	ctx, cancel := context.WithTimeout(context.Background(), reportTimeout)
	defer cancel()
	m.mu.Lock()
	defer m.mu.Unlock()
	_ = m.reporter.report(ctx, b, stateStopped) // If that fails, the volume shows as silent.
}

// Servers describes every volume that has joined, by host and name.
func (m *Member) Servers(ctx context.Context) ([]*rpc.ServerReport, error) {
	b, err := m.connectedBucket()
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.reporter.servers(ctx, b)
}

// Forget takes a volume that is not up off the list. which is its UUID, VOLUME or HOST/VOLUME.
func (m *Member) Forget(ctx context.Context, which string) error {
	servers, err := m.Servers(ctx)
	if err != nil {
		return err
	}
	server, err := findServer(servers, which)
	if err != nil {
		return err
	}
	if server.GetState() == stateUp {
		return format.Errorf(syscall.EBUSY, "%s is up; stop it first", describeServer(server))
	}
	b, err := m.connectedBucket()
	if err != nil {
		return err
	}
	return b.delete(ctx, serverKey+server.GetUuid())
}

func findServer(servers []*rpc.ServerReport, which string) (*rpc.ServerReport, error) {
	var found []*rpc.ServerReport
	for _, s := range servers {
		if slices.Contains([]string{s.GetUuid(), s.GetName(), s.GetHost() + "/" + s.GetName()}, which) {
			found = append(found, s)
		}
	}
	switch len(found) {
	case 0:
		return nil, format.Errorf(syscall.ENOENT, "the cluster has no volume %s", format.Quote(which))
	case 1:
		return found[0], nil
	default:
		return nil, format.Errorf(syscall.EINVAL,
			"%d volumes are called %s; give HOST/VOLUME, or the UUID from 'lfs status --cluster --json'",
			len(found), format.Quote(which))
	}
}
