package feed

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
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
	for number = h.LastUser + 1; r.find(userName(number)) != nil; {
		number++
	}
	req.Name, req.Policy = userName(number), format.Policy{Mask: records.Events()}
	_, err = r.Plan(req)
	return number, err
}

// CreateUser makes the user that PlanUser has passed, and adds it to the log. That
// comes before its definition is stored, or a crash could leave a user with no index.
func (r *Registry) CreateUser(req *Request, records format.RecordMask, number uint32) (*Feed, error) {
	h, err := r.history()
	if err != nil {
		return nil, err
	}
	d := newDefinition(req)
	d.Records, h.LastUser = records, number
	err = r.store.Update(func(tx store.Tx) error {
		id, err := definitions.NextID(tx)
		d.ID = changelog.ConsumerID(id)
		return err
	})
	if err != nil {
		return nil, err
	}
	f := r.newFeed(d, req.Set)
	if err = r.log.AddUser(f.Consumer, h.Index); err == nil {
		err = r.store.Update(func(tx store.Tx) error {
			return errors.Join(definitions.Put(tx, store.Key(uint32(d.ID)), d), histories.Put(tx, store.Key(0), h))
		})
	}
	if err != nil {
		r.log.Remove(f.Consumer)
		f.cancel()
		return nil, err
	}
	r.insert(f)
	return f, nil
}

// keepIndex stores how far a leaving user had got, for when it was the last one.
func (r *Registry) keepIndex(f *Feed) error {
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
		if last = f.log.Visible(f.Consumer); end == 0 {
			end = last
		}
	}
	if cleared := f.log.Position(f.Consumer).Acked; end < cleared || end > last {
		return format.Errorf(syscall.EINVAL, "record %d is out of range: %s has cleared up to %d, and the last record is %d", end, f.Name, cleared, last)
	}
	f.scanning.Lock()
	defer f.scanning.Unlock()
	_, cursor, err := f.passOldest(func(_ format.Raw, seq format.Seq) bool { return seq <= end })
	if err != nil {
		return err
	}
	return f.log.Ack(f.Consumer, end, cursor)
}
