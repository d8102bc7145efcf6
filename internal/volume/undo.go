package volume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo"
)

const undoDirName = "undo"

// loadUndo precedes the log's recovery.
func (v *Volume) loadUndo() (err error) {
	v.undo, err = undo.Load(undo.Config{
		Tree: v.tree, Log: v.log, Store: v.store, Filesets: v.filesets,
		OpenDir: func() (*os.File, error) { return v.openBesideFiles(undoDirName, true) },
		Sync:    v.cfg.Sync, MaxRecords: v.maxLog / 2,
	})
	if err != nil {
		return err
	}
	v.onStop(func() { v.failure = errors.Join(v.failure, v.undo.Close()) })
	if on := v.undo.List(); len(on) > 0 {
		if _, err := v.mounted(); err != nil {
			return fmt.Errorf("fileset %s: %w", format.Quote(on[0].Set.Name), err)
		}
	}
	return nil
}

// openBesideFiles opens a directory that is with the files even if the state is not, as a
// file can be renamed only within its own file system.
func (v *Volume) openBesideFiles(name string, create bool) (*os.File, error) {
	parent, err := openOwnDir(v.tree.FD(), format.StateDirName, 0o711, create)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", format.Quote(v.cfg.files()+"/"+format.StateDirName), err)
	}
	defer parent.Close()
	return openOwnDir(int(parent.Fd()), name, 0o700, create)
}

// mounted returns the mount, once there is one.
func (v *Volume) mounted() (*mountCapture, error) {
	if v.cfg.Mode != ModeMount {
		return nil, format.Errorf(syscall.EOPNOTSUPP, "undo must see each change before it happens, which takes 'lfs mount'")
	}
	m, _ := v.capture.(*mountCapture)
	return m, nil
}

// undoService serves the calls about undo.
type undoService struct {
	rpc.UnimplementedUndoServer
	*Volume
	control *control
}

// rootOnly guards what changes files or can lose their undo.
func (v *Volume) rootOnly(ctx context.Context, what string) error {
	if peerOf(ctx).UID != 0 {
		return format.Errorf(syscall.EPERM, "volume %s: only root may %s", format.Quote(v.cfg.Name), what)
	}
	_, err := v.mounted()
	return err
}

// switchUndo turns a fileset's undo on or off.
func (s undoService) switchUndo(ctx context.Context, event format.Event, name string, change func(*fileset.Set) error) (*rpc.Empty, error) {
	if err := s.rootOnly(ctx, "turn undo on or off"); err != nil {
		return nil, err
	}
	s.defining.Lock()
	defer s.defining.Unlock()
	set, err := s.filesets.Get(name)
	if err != nil {
		return nil, err
	}
	s.writeMappings()
	events := []*changelog.Event{s.adminEvent(event, set.Name, set, callerOf(ctx))}
	if err := s.redefine(events, func() error { return change(set) }, nil); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.undo.Trim()
}

func (v *Volume) writeMappings() {
	if m, _ := v.mounted(); m != nil {
		m.WriteMappings()
	}
}

func (s undoService) On(ctx context.Context, req *rpc.UndoOnRequest) (*rpc.Empty, error) {
	if req.GetIfNotExists() {
		if set, err := s.filesets.Get(req.GetName()); err == nil && s.undo.Has(set) {
			return &rpc.Empty{}, nil
		}
	}
	return s.switchUndo(ctx, format.EventUndoOn, req.GetName(), func(set *fileset.Set) error {
		return s.undo.On(set, undo.Limits{Keep: time.Duration(req.GetKeep()), MaxSize: req.GetMaxSize()})
	})
}

func (s undoService) Off(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	return s.switchUndo(ctx, format.EventUndoOff, req.GetName(), s.undo.Off)
}

func boundaryMessage(b undo.Boundary) *rpc.Boundary {
	return &rpc.Boundary{Epoch: uint64(b.Epoch), Time: int64(b.Time)}
}

func (s undoService) List(context.Context, *rpc.Empty) (*rpc.UndoList, error) {
	reply := &rpc.UndoList{}
	for _, on := range s.undo.List() {
		reply.Items = append(reply.Items, &rpc.UndoList_Item{
			Fileset: on.Set.Name, Keep: int64(on.Limits.Keep), MaxSize: on.Limits.MaxSize, Bytes: on.Bytes, Horizon: boundaryMessage(on.Horizon),
		})
	}
	return reply, nil
}

func (v *Volume) findMark(name string) (undo.Mark, error) {
	marks, err := v.undo.Marks()
	if i := slices.IndexFunc(marks, func(m undo.Mark) bool { return m.Name == name }); i >= 0 {
		return marks[i], nil
	}
	if err == nil {
		err = format.Errorf(syscall.ENOENT, "no mark %s in volume %s", format.Quote(name), format.Quote(v.cfg.Name))
	}
	return undo.Mark{}, err
}

func (v *Volume) describeMark(m undo.Mark) *rpc.EpochMark {
	reachable := slices.ContainsFunc(v.undo.List(), func(on undo.Status) bool { return on.Horizon.Epoch <= m.Epoch })
	return &rpc.EpochMark{Name: m.Name, Boundary: boundaryMessage(m.Boundary), Reachable: reachable}
}

func (s undoService) Mark(ctx context.Context, req *rpc.MarkRequest) (*rpc.EpochMark, error) {
	if err := format.CheckName("mark", req.GetName()); err != nil {
		return nil, err
	}
	s.defining.Lock()
	defer s.defining.Unlock()
	mark, err := s.findMark(req.GetName())
	switch {
	case err == nil && req.GetIfNotExists():
		return s.describeMark(mark), nil
	case err == nil:
		return nil, format.Errorf(syscall.EEXIST, "mark %s already exists; 'lfs epoch unmark' frees the name", format.Quote(mark.Name))
	case !errors.Is(err, syscall.ENOENT):
		return nil, err
	}
	s.writeMappings()
	events := []*changelog.Event{s.adminEvent(format.EventEpochMark, req.GetName(), nil, callerOf(ctx))}
	err = s.redefine(events, func() (err error) {
		mark, err = s.undo.SetMark(req.GetName())
		return err
	}, nil)
	return s.describeMark(mark), err
}

func (s undoService) Unmark(_ context.Context, req *rpc.Name) (*rpc.Empty, error) {
	s.defining.Lock()
	defer s.defining.Unlock()
	if _, err := s.findMark(req.GetName()); err != nil {
		return nil, err
	}
	return &rpc.Empty{}, s.undo.RemoveMark(req.GetName())
}

func (s undoService) Marks(context.Context, *rpc.Empty) (*rpc.EpochMarks, error) {
	marks, err := s.undo.Marks()
	reply := &rpc.EpochMarks{}
	for _, m := range marks {
		reply.Marks = append(reply.Marks, s.describeMark(m))
	}
	return reply, err
}
