package replica

import (
	"bytes"
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/rpc"
)

// take returns once the replica's users may write, with a lease of this length.
func (h *holder) take(ctx context.Context, lease time.Duration) error {
	h.commanding.Lock()
	defer h.commanding.Unlock()
	l := h.link
	if l.state.record().Permit.Exists() {
		if err := h.resume(ctx, lease); err != nil {
			return err
		}
		if l.state.record().Permit.Exists() {
			return nil
		}
	}
	reached, err := l.reach(ctx)
	if err != nil {
		return err
	}
	err = h.request(ctx, reached.client, lease)
	if err != nil && reached.current.Ended() {
		return reached.current.Cause()
	}
	return err
}

// request asks for a new permit, and starts its lease.
func (h *holder) request(ctx context.Context, client *masterClient, lease time.Duration) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stop := context.AfterFunc(client.conn.Context(), cancel)
	defer stop()
	if _, err := client.ask(ctx, &rpc.AskRequest{What: rpc.AskRequest_TAKE, Lease: int64(lease)}); err != nil {
		return err
	}
	if _, err := h.link.await(ctx, func(s linkState) bool { return s.record.Permit.Exists() }); err != nil {
		return err
	}
	return h.renew(client, lease)
}

// resume returns once the replica may write under the permit that it has, or has none any more.
func (h *holder) resume(ctx context.Context, lease time.Duration) error {
	l := h.link
	if client := l.state.get().conn.client; client != nil {
		err := h.renew(client, lease)
		if err == nil && !l.state.record().Permit.Returning {
			return nil
		}
	}
	withdraw := h.command(permit.Command{Resume: lease})
	defer withdraw()
	return h.awaitUnlessStuck(ctx, func(s linkState) bool {
		return !s.record.Permit.Exists() || s.permits.holder.Resumed(h.clock())
	})
}

// release returns once the permit has been handed back.
func (h *holder) release(ctx context.Context, setAside bool) error {
	h.commanding.Lock()
	defer h.commanding.Unlock()
	l := h.link
	before := l.state.get()
	if !before.record.Permit.Exists() {
		return errNotHolder(l)
	}
	stuck := before.conn.stuck()
	if !stuck {
		if _, err := l.reach(ctx); err != nil {
			return format.Errorf(syscall.ENOTCONN, "%v; it keeps the permit, and its work", err)
		}
	}
	if setAside || stuck {
		withdraw := h.command(permit.Command{SetAside: setAside})
		defer withdraw()
	}
	if err := h.feed(permit.Stop{}, online{}); err != nil {
		return err
	}
	err := h.awaitUnlessStuck(ctx, func(s linkState) bool { return s.record.Permit.ID != before.record.Permit.ID })
	if err != nil {
		return fmt.Errorf("%w; the replica keeps trying, and takes no writes until 'lfs permit take'", err)
	}
	place := l.state.record().SetAside
	if !setAside && !bytes.Equal(place, before.record.SetAside) {
		return format.Errorf(syscall.EUCLEAN,
			"the master has changed the same files, so the unsent work is in %s", format.Quote(string(place)))
	}
	return nil
}

// command has the replica connect again and carry out a command, unless that is withdrawn first.
// Neither event stores anything, so neither can fail.
func (h *holder) command(c permit.Command) (withdraw func()) {
	_ = h.feed(permit.Commanded{Command: c}, online{})
	return func() { _ = h.feed(permit.Withdrawn{}, online{}) }
}

// awaitUnlessStuck waits for a condition, but gives up once two more connections have failed.
// The first may have begun before the call.
func (h *holder) awaitUnlessStuck(ctx context.Context, met func(linkState) bool) error {
	failures := h.link.state.get().conn.failures
	var problem error
	_, err := h.link.await(ctx, func(s linkState) bool {
		if met(s) {
			return true
		}
		if s.conn.failures > failures+1 {
			problem = s.conn.problem
		}
		return problem != nil
	})
	if err != nil {
		return err
	}
	if problem != nil && !transport.IsLost(problem) {
		return fmt.Errorf("%w; mend that, or use 'lfs permit release --set-aside'", problem)
	}
	return problem
}
