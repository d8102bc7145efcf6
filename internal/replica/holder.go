package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/replica/aside"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/selection"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// holder runs a link's permit.Holder: it feeds it events, and carries out their effects.
type holder struct {
	link    *link
	tree    *tree.Tree
	cursors *cursor.Table
	mount   capture.SharedFiles
	clock   Clock
	notify  func(string)

	// commanding is held over an administrator's take or release, which may wait for connections.
	commanding lockorder.Mutex[lockorder.PermitCommand]
	// renewing is held over a renewal, with its call to the master.
	renewing lockorder.Mutex[lockorder.Renewal]
}

// online has what the effects that involve the master need. It is zero for an event that has none.
type online struct {
	client *masterClient
	sender *sender // only during the holder's turn
}

// feed returns the first error of the event, of storing its result, or of its effects.
func (h *holder) feed(event permit.HolderEvent, on online) error {
	effects, err := h.link.state.stepHolder(event)
	if err != nil {
		return asProtocolError(err)
	}
	for _, effect := range effects {
		if err := h.carryOut(effect, on); err != nil {
			return err
		}
	}
	return nil
}

func (h *holder) carryOut(effect permit.HolderEffect, on online) error {
	switch e := effect.(type) {
	case permit.Feed:
		return h.feed(e.Event, on)
	case permit.StartJournal:
		return h.startJournal()
	case permit.EndJournal:
		return h.endJournal()
	case permit.NoteLastWrite:
		return h.cursors.SetReceipt(h.link.id, func(r *cursor.Receipt) { r.At = format.Now() })
	case permit.FlushMappings:
		h.mount.WriteMappings()
		return nil
	case permit.Renew:
		err := h.renew(on.client, e.Lease)
		if errors.Is(err, syscall.EKEYREVOKED) {
			return h.feed(permit.RenewalRefused{Permit: e.Permit}, on)
		}
		return err
	case permit.AskRenewal:
		return h.askRenewal(on.client, e)
	case permit.SendBatch:
		return on.sender.sendBatch()
	case permit.SetAside:
		return h.setAside(on.client.conn, e.Why)
	case permit.SendRelease:
		return h.sendRelease(on.client, e.Permit)
	case permit.HangUp:
		return transport.Lost(e.Why)
	case permit.Reconnect:
		h.reconnect()
		return nil
	default:
		panic(fmt.Sprintf("unknown effect %T", effect))
	}
}

func (h *holder) startJournal() error {
	defer h.link.backlog.reset()
	if err := h.cursors.Unfollow(h.link.id); err != nil {
		return err
	}
	return h.cursors.Follow(h.link.id)
}

func (h *holder) endJournal() error {
	slog.Info("handed the permit back", "replica", h.link.name)
	defer h.link.backlog.reset()
	return h.cursors.Unfollow(h.link.id)
}

// renew gets a new lease. A length of 0 keeps the last.
func (h *holder) renew(client *masterClient, lease time.Duration) error {
	h.renewing.Lock()
	defer h.renewing.Unlock()
	return h.feed(permit.RenewalStarted{Lease: lease, Unsent: h.link.backlog.unsent()}, online{client: client})
}

func (h *holder) askRenewal(client *masterClient, e permit.AskRenewal) error {
	req := &rpc.AskRequest{
		What:   rpc.AskRequest_RENEW,
		Permit: uint64(e.Permit),
		Lease:  int64(e.Lease),
		Unsent: unsentMessage(e.Unsent),
	}
	ctx, cancel := context.WithTimeout(client.conn.Context(), permit.RequestTime)
	defer cancel()
	if _, err := client.ask(ctx, req); err != nil {
		if !errors.Is(err, syscall.EKEYREVOKED) {
			// The connection's end voids a request that is still on its way, and the next brings the master's time.
			client.conn.End(err)
		}
		return err
	}
	h.link.state.change(func(s *linkState) { s.record.Contact = format.Now() }) // It is stored with the lease.
	return nil
}

func (h *holder) setAside(conn *transport.Conn, why string) error {
	l := h.link
	var place string
	confirmed := h.cursors.Follower(l.id).Confirmed
	v := viewer{link: l, cursors: h.cursors, mount: h.mount}
	err := v.atBoundary(conn, confirmed, func(scope *selection.Scope, changes *snapshot.Changes) (err error) {
		place, err = aside.Save(conn.Context(), h.tree, scope, changes)
		return err
	})
	if err != nil {
		return fmt.Errorf("%s, and the unsent work cannot be set aside in %s: %w",
			why, format.Quote(aside.Dir(h.tree)), err)
	}
	if place == "" {
		return nil
	}
	h.notify(fmt.Sprintf("unsent work was set aside in %s, because %s", format.Quote(place), why))
	if err := l.state.update(func(r *record) { r.SetAside = []byte(place) }); err != nil {
		return err
	}
	return doubtTree(h.cursors, l.id)
}

func (h *holder) sendRelease(client *masterClient, id permit.ID) error {
	release := &rpc.PeerMessage_Release{
		Permit:   uint64(id),
		Expect:   expectation(h.cursors, h.link.id),
		Deadline: client.deadline(),
	}
	if err := client.conn.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Release_{Release: release}}); err != nil {
		return err
	}
	_, err := wire.Expect(client.conn, (*rpc.PeerMessage).GetReleased)
	return err
}

func (h *holder) reconnect() {
	h.link.state.change(func(s *linkState) {
		s.tickets.ask(false) // A ticket ends the pause between two connections.
		if conn := s.conn.current; conn != nil {
			conn.End(transport.Lost("it is connecting again"))
		}
	})
}

// keepRenewing renews the lease of any permit, as long as a connection lasts.
func (h *holder) keepRenewing(client *masterClient) {
	ctx := client.conn.Context()
	for {
		state, err := h.link.await(ctx, func(s linkState) bool { return s.record.Permit.Exists() })
		if err != nil {
			return
		}
		if state.permits.holder.NeedsRenewal(h.clock()) {
			_ = h.feed(permit.RenewalDue{}, online{client: client}) // The next may succeed, or the lease lapses.
		}
		if !sleep(ctx, permit.PollInterval) {
			return
		}
	}
}

// flushBeforeLapse has shared mappings written out while that is still allowed. It runs as long as the link.
func (h *holder) flushBeforeLapse() {
	l := h.link
	for {
		state, err := l.await(l.ctx, func(s linkState) bool { return s.permits.holder.Writable(h.clock()) })
		if err != nil {
			return
		}
		if state.permits.holder.NeedsFlush(h.clock()) {
			_ = h.feed(permit.FlushDue{}, online{}) // It stores nothing, and so cannot fail.
		}
		if !sleep(l.ctx, permit.PollInterval) {
			return
		}
	}
}
