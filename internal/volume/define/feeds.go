package define

import (
	"cmp"
	"fmt"
	"log/slog"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
)

// NewFeed makes a feed. If the request has no Set, that is the fileset called SetName.
func (s *Service) NewFeed(who format.Caller, request *feed.Request) (f *feed.Feed, existed bool, err error) {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	if request.Set == nil {
		request.Set, err = s.Filesets.Get(request.SetName)
		if err != nil {
			return nil, false, err
		}
	}
	f, err = s.Feeds.Plan(request)
	if f != nil {
		return f, true, nil
	}
	if err := cmp.Or(err, s.Abilities.CheckMask(request.Policy.Mask)); err != nil {
		return nil, false, err
	}
	err = s.redefine(change{
		events: s.oneEvent(format.EventFeedNew, request.Name, request.Set, who),
		store: func() (err error) {
			f, err = s.Feeds.Store(request)
			return err
		},
		apply:        infallible(func() { s.Feeds.Install(f) }),
		afterEntries: func() error { return s.Log.Add(f.Consumer) }, // A feed does not hear of its own making.
	})
	return f, false, err
}

// WithFeed calls use with the feed that has a name, while no definition can change.
func (s *Service) WithFeed(name string, use func(*feed.Feed) error) error {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	f, err := s.Feeds.Get(name)
	if err != nil {
		return err
	}
	return use(f)
}

// ResumeFeed restarts a feed if it is aborted.
func (s *Service) ResumeFeed(who format.Caller, name string) error {
	return s.WithFeed(name, func(f *feed.Feed) error {
		if !s.Log.Position(f.Consumer).Aborted {
			return nil
		}
		return s.redefine(change{
			events: s.oneEvent(format.EventFeedResume, f.Name, f.Set, who),
			apply:  func() error { return s.Log.Resume(f.Consumer) },
		})
	})
}

// DestroyFeed destroys the feed that has a name, unless check objects.
func (s *Service) DestroyFeed(who format.Caller, name string, check func(*feed.Feed) error) error {
	return s.WithFeed(name, func(f *feed.Feed) error {
		if err := check(f); err != nil {
			return err
		}
		return s.destroyFeed(who, f, "")
	})
}

// DestroyShared destroys a feed that its cluster has ended, unless it is gone already.
func (s *Service) DestroyShared(f *feed.Feed) error {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	if !s.stillExists(f) {
		return nil
	}
	return s.destroyFeed(format.UnknownCaller(), f, "it was destroyed on all servers")
}

// DestroyTimedOut destroys a feed whose policy says so, unless it is gone already.
func (s *Service) DestroyTimedOut(f *feed.Feed, reason string) {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	if !s.stillExists(f) {
		return
	}
	pending := s.Log.Position(f.Consumer).Pending()
	s.Notify(fmt.Sprintf("feed %s was destroyed with %d entries unread: %s", format.Quote(f.Name), pending, reason))
	if err := s.destroyFeed(format.UnknownCaller(), f, reason); err != nil {
		slog.Error("cannot destroy a feed", "feed", f.Name, "error", err)
	}
}

// stillExists is false if another feed has taken the name, too.
func (s *Service) stillExists(f *feed.Feed) bool {
	current, _ := s.Feeds.Get(f.Name)
	return current == f
}

func (s *Service) destroyFeed(who format.Caller, f *feed.Feed, reason string) error {
	events := s.oneEvent(format.EventFeedDestroy, f.Name, f.Set, who)
	events[0].Reason = reason
	return s.redefine(change{
		events: events,
		store:  func() error { return s.Feeds.Erase(f) },
		apply:  infallible(func() { s.Feeds.Uninstall(f) }),
		finish: func() error { return s.Feeds.KeepIndex(f) },
	})
}

// RegisterUser makes a changelog user, which gets these types of record from the whole volume.
func (s *Service) RegisterUser(who format.Caller, records format.RecordMask) (user *feed.Feed, err error) {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	set, err := s.Filesets.Get(format.Global)
	if err != nil {
		return nil, err
	}
	request := &feed.Request{Set: set}
	number, err := s.Feeds.PlanUser(request, records)
	if err != nil {
		return nil, err
	}
	if err := s.Abilities.CheckMask(request.Policy.Mask); err != nil {
		return nil, err
	}
	err = s.redefine(change{
		events: s.oneEvent(format.EventFeedNew, request.Name, set, who),
		store: func() (err error) {
			user, err = s.startUser(request, records, number)
			return err
		},
	})
	return user, err
}

// startUser takes a pause of its own, as a user must be in the log before it is stored, and be
// stored before its making is recorded.
func (s *Service) startUser(request *feed.Request, records format.RecordMask, number uint32) (*feed.Feed, error) {
	reserved, err := s.Feeds.ReserveUser(request, records, number)
	if err != nil {
		return nil, err
	}
	if err := s.Log.Redefine(func() error { return s.Feeds.StartUser(reserved) }); err != nil {
		return nil, err
	}
	return s.Feeds.StoreUser(reserved)
}

// DeregisterUser destroys a changelog user.
func (s *Service) DeregisterUser(who format.Caller, name string) error {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	user, err := s.Feeds.User(name)
	if err != nil {
		return err
	}
	return s.destroyFeed(who, user, "")
}
