package move

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	firstPause = 50 * time.Millisecond
	maxPause   = 2 * time.Second
	settleTime = time.Minute
)

// debt is a move whose outcome the replicator has yet to commit.
type debt struct {
	changelog.Obligation
	failure error // of the last try; guarded by the Mover's mu
}

// replicator is a connection to another volume's server.
type replicator struct {
	rpc.MoveClient
	conn *grpc.ClientConn
	name string
}

func dial(home rpc.Home) (*replicator, error) {
	conn, err := home.Dial()
	return &replicator{rpc.NewMoveClient(conn), conn, home.Name()}, err
}

func (r *replicator) close() { r.conn.Close() }

func (r *replicator) explain(err error) error {
	if told := rpc.FromStatus(err); told != nil || err == nil {
		return told
	}
	switch status.Code(err) {
	case codes.Canceled:
		return format.Errorf(syscall.ECANCELED, "the move was called off")
	case codes.Unimplemented:
		return format.Errorf(syscall.EOPNOTSUPP, "volume %s: its server is too old for this call; restart it", format.Quote(r.name))
	}
	return format.Errorf(syscall.ENOTCONN, "volume %s does not answer", format.Quote(r.name))
}

// tell has a replicator complete a move or call it off, and then cancels the record.
func (m *Mover) tell(to *replicator, d *debt) error {
	if err := m.commit(d.OldParent); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(m.ctx, settleTime)
	defer cancel()
	reply, err := to.Settle(ctx, &rpc.SettleRequest{Uuid: d.Subject, Record: d.Append(nil), Commit: d.Event == decided, Epoch: uint64(m.cfg.Log.Epoch())})
	if err != nil {
		return to.explain(err)
	}
	return cmp.Or(m.cfg.Log.Observe(format.Epoch(reply.GetEpoch())), m.cfg.Log.Cancel(&d.Obligation))
}

// conclude settles a move that has got as far as it will, or leaves that to the background.
func (m *Mover) conclude(to *replicator, d *debt, failure error) error {
	err := m.tell(to, d)
	if err == nil {
		return failure
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.owed[d.Cookie], d.failure = d, err
	if m.workers.Go(func() { m.keepTelling(d) }); failure != nil {
		return failure
	}
	return format.Errorf(syscall.EINPROGRESS, "%s", d.describe())
}

func (d *debt) describe() string {
	text := fmt.Sprintf("%s has left, and appears as %s once volume %s takes it", format.Quote(d.OldPath), format.Quote(d.Path), format.Quote(d.Reason))
	if d.failure != nil {
		text += ": " + d.failure.Error()
	}
	return text
}

// keepTelling looks for the replicator under every name, as it may have got another.
func (m *Mover) keepTelling(d *debt) {
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		homes, _ := rpc.Homes(m.cfg.RuntimeDir) // Then it is not found.
		failure := format.Errorf(syscall.ENOTCONN, "it is not running")
		for i := 0; i < len(homes) && failure != nil; i++ {
			to, err := dial(homes[i])
			if err == nil {
				err = m.tell(to, d)
				to.close()
			}
			if err == nil || (!errors.Is(err, syscall.ENODEV) && homes[i].Name() == d.Reason) {
				failure = err
			}
		}
		m.mu.Lock()
		if d.failure = failure; failure == nil {
			delete(m.owed, d.Cookie)
		}
		m.mu.Unlock()
		if failure == nil {
			return
		}
		select {
		case <-m.ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// Problems names the files that are on their way, a sentence each.
func (m *Mover) Problems() []string {
	problems := m.waiting()
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, cookie := range slices.Sorted(maps.Keys(m.owed)) {
		if d := m.owed[cookie]; d.Event == decided {
			problems = append(problems, d.describe())
		}
	}
	return problems
}
