package control

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/rpc"
)

func (s *controlService) ChangelogRegister(ctx context.Context, req *rpc.ChangelogRegisterRequest) (*rpc.Feed, error) {
	user, err := s.volume.Definitions.RegisterUser(callerOf(ctx), format.RecordMask(req.GetMask()))
	if err != nil {
		return nil, err
	}
	return s.volume.Status.Feed(user), nil
}

func (s *controlService) ChangelogDeregister(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return &rpc.Empty{}, s.volume.Definitions.DeregisterUser(callerOf(ctx), req.GetName())
}

func (s *controlService) ChangelogClear(_ context.Context, req *rpc.ChangelogClearRequest) (*rpc.Empty, error) {
	feeds := s.volume.Parts.Feeds
	user, err := feeds.User(req.GetName())
	if err != nil {
		return nil, err
	}
	err = user.Clear(format.Seq(req.GetEnd()))
	if errors.Is(err, io.EOF) { // It was deregistered meanwhile.
		_, err = feeds.User(req.GetName())
	}
	return &rpc.Empty{}, err
}

func (s *controlService) ChangelogRead(req *rpc.ChangelogReadRequest, conn rpc.Control_ChangelogReadServer) error {
	reader, err := s.openChangelog(req)
	buf := make([]byte, rpc.BatchSize)
	for err == nil {
		var n int
		added := s.volume.Parts.Feeds.Added() // It is taken first, so that no new user is missed.
		err = s.guard.whileRunning(func() (err error) {
			n, err = reader.Read(buf)
			return err
		})
		caughtUp := errors.Is(err, syscall.EAGAIN)
		switch {
		case err == nil:
			err = conn.Send(&rpc.Batch{Entries: buf[:n]})
		case errors.Is(err, io.EOF), caughtUp && !req.GetFollow():
			return nil
		case caughtUp:
			select {
			case <-reader.Ready():
			case <-added:
			case <-s.guard.ending.Done():
			case <-conn.Context().Done():
			}
			err = conn.Context().Err()
		}
	}
	return err
}

// openChangelog returns a reader that ends with the records there are now, unless it is to follow.
func (s *controlService) openChangelog(req *rpc.ChangelogReadRequest) (reader *changelog.UsersReader, err error) {
	log := s.volume.Parts.Log
	err = s.guard.whileRunning(func() error {
		index, err := log.Index()
		if err != nil {
			return err
		}
		end := format.Seq(cmp.Or(req.GetEnd(), math.MaxUint64))
		if !req.GetFollow() {
			end = min(end, index)
		}
		reader = log.NewUsersReader(format.Seq(req.GetStart()), end)
		return nil
	})
	return reader, err
}
