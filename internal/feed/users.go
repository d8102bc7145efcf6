package feed

import (
	"fmt"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// history is what outlasts the changelog users.
type history struct {
	LastUser uint32     `json:"last_user"` // the number in the latest user's name
	Index    format.Seq `json:"index"`     // the last record when a user last left
}

const histories store.Table[history] = "changelog"

func (r *Registry) history() (history, error) {
	all, err := histories.All(r.store)
	if len(all) == 0 {
		return history{}, err
	}
	return all[0], err
}

func userName(number uint32) string { return fmt.Sprintf("cl%d", number) }

// PlanUser completes a request for a changelog user with these records, and returns
// the number in its name. Names that other feeds have taken are passed over.
func (r *Registry) PlanUser(req *Request, records format.RecordMask) (number uint32, err error) {
	h, err := r.history()
	if err != nil {
		return 0, err
	}
	number = h.LastUser + 1
	for r.find(userName(number)) != nil {
		number++
	}
	req.Name = userName(number)
	req.Policy = format.Policy{Mask: records.Events()}
	_, err = r.Plan(req)
	return number, err
}

// NewUser is a changelog user in the making.
type NewUser struct {
	feed       *Feed
	definition definition
	history    history
}

// ReserveUser takes an id from the store for the user that PlanUser has passed. Nothing need follow.
func (r *Registry) ReserveUser(req *Request, records format.RecordMask, number uint32) (*NewUser, error) {
	h, err := r.history()
	if err != nil {
		return nil, err
	}
	h.LastUser = number
	d := newDefinition(req)
	d.Records = records
	if err := r.store.Update(d.takeID); err != nil {
		return nil, err
	}
	return &NewUser{feed: r.newFeed(d, req.Set), definition: d, history: h}, nil
}

// StartUser adds a user to the log, and belongs inside the log's Redefine. That comes before its
// definition is stored, or a crash could leave a user with no index. If it succeeds, StoreUser must follow.
func (r *Registry) StartUser(u *NewUser) error {
	err := r.log.AddUser(u.feed.Consumer, u.history.Index)
	if err != nil {
		r.Uninstall(u.feed)
	}
	return err
}

// StoreUser makes a started user durable, and installs it. If it fails, the user leaves the log
// again. Operations may go on meanwhile.
func (r *Registry) StoreUser(u *NewUser) (*Feed, error) {
	err := r.store.Update(func(tx store.Tx) error {
		if err := definitions.Put(tx, keyOf(u.definition.ID), u.definition); err != nil {
			return err
		}
		return histories.Put(tx, store.Key(0), u.history)
	})
	if err != nil {
		r.Uninstall(u.feed)
		return nil, err
	}
	r.Install(u.feed)
	return u.feed, nil
}

// KeepIndex stores how far a leaving user has got, so that a later one goes on from there if it
// was the last. It follows Uninstall, since records may have come after Erase. For any other feed
// it does nothing.
func (r *Registry) KeepIndex(f *Feed) error {
	if !f.IsUser() {
		return nil
	}
	h, err := r.history()
	index := r.log.Position(f.Consumer).Last
	if err != nil || index <= h.Index {
		return err
	}
	h.Index = index
	return r.store.Update(func(tx store.Tx) error { return histories.Put(tx, store.Key(0), h) })
}

// User finds a changelog user by name.
func (r *Registry) User(name string) (*Feed, error) {
	if f := r.find(name); f != nil && f.IsUser() {
		return f, nil
	}
	return nil, format.Errorf(syscall.ENOENT, "no changelog user %s; 'lfs feed list' shows them", format.Quote(name))
}

// Clear consumes a user's records up to end, read or not; 0 is everything so far.
func (f *Feed) Clear(end format.Seq) error {
	last := f.log.Visible(f.Consumer)
	if end == 0 || end > last {
		if _, err := f.log.Index(); err != nil {
			return err
		}
		last = f.log.Visible(f.Consumer)
	}
	if end == 0 {
		end = last
	}
	if cleared := f.log.Position(f.Consumer).Acked; end < cleared || end > last {
		return format.Errorf(syscall.EINVAL,
			"record %d is out of range: %s has cleared up to %d, and the last record is %d", end, f.Name, cleared, last)
	}
	f.scanning.Lock()
	defer f.scanning.Unlock()
	_, next, err := f.passOldest(func(_ format.Raw, seq format.Seq) bool { return seq <= end })
	if err != nil {
		return err
	}
	return f.log.Ack(f.Consumer, end, next)
}
