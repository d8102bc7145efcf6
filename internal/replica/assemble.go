package replica

import "github.com/llfeed/llfeed/internal/replica/transport"

// This file makes a link's workers, and gives each the parts of the volume that it may touch.

// startLink starts the work of this volume's side of a link.
func (m *Manager) startLink(l *link) {
	if l.toMaster {
		l.replica = m.newReplicaSide(l)
		l.replica.start()
	} else {
		l.master = m.newMasterSide(l)
		l.master.start()
	}
}

func (m *Manager) newMasterSide(l *link) *masterSide {
	cfg := &m.cfg
	return &masterSide{
		link:      l,
		cursors:   cfg.Cursors,
		clock:     cfg.Clock,
		newSender: m.senderFactory(l),
		receiver:  m.newReceiver(l),
		announcer: &announcer{link: l, mount: m.mount},
		exposure:  &exposureCheck{link: l, cursors: cfg.Cursors, notify: cfg.Store.Notify},
		glimpser:  &glimpser{link: l, tree: cfg.Tree, cursors: cfg.Cursors, mount: m.mount},
		lender: &lender{
			link:     l,
			guard:    m.guard,
			mount:    m.mount,
			clock:    cfg.Clock,
			defining: cfg.Defining,
			notify:   cfg.Store.Notify,
			announce: cfg.Announce,
		},
		orders: make(chan *order),
	}
}

func (m *Manager) newReplicaSide(l *link) *replicaSide {
	cfg := &m.cfg
	return &replicaSide{
		link:      l,
		identity:  m.stored.identity,
		epochs:    cfg.Log,
		cursors:   cfg.Cursors,
		clock:     cfg.Clock,
		newSender: m.senderFactory(l),
		receiver:  m.newReceiver(l),
		announcer: &announcer{link: l, mount: m.mount},
		exposure:  &exposureCheck{link: l, cursors: cfg.Cursors, notify: cfg.Store.Notify},
		holder: &holder{
			link:    l,
			tree:    cfg.Tree,
			cursors: cfg.Cursors,
			mount:   m.mount,
			clock:   cfg.Clock,
			notify:  cfg.Store.Notify,
		},
	}
}

// senderFactory returns what makes the sender for each turn of a link.
func (m *Manager) senderFactory(l *link) func(*transport.Conn) *sender {
	cfg := &m.cfg
	return func(conn *transport.Conn) *sender {
		return &sender{
			link:    l,
			conn:    conn,
			tree:    cfg.Tree,
			cursors: cfg.Cursors,
			mount:   m.mount,
			viewer:  viewer{link: l, cursors: cfg.Cursors, mount: m.mount},
			pacer:   pacer{terms: l.terms},
		}
	}
}

func (m *Manager) newReceiver(l *link) *receiver {
	cfg := &m.cfg
	return &receiver{
		link:     l,
		tree:     cfg.Tree,
		cursors:  cfg.Cursors,
		mount:    m.mount,
		clock:    cfg.Clock,
		journal:  cfg.Journal,
		defining: cfg.Defining,
		guard:    m.guard,
		repairer: m.repairer,
		notify:   cfg.Store.Notify,
	}
}
