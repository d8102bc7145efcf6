package volume

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/rpc"
)

func pathsOf(req *rpc.FilesetRequest) []string {
	paths := make([]string, len(req.GetPaths()))
	for i, path := range req.GetPaths() {
		paths[i] = string(path)
	}
	return paths
}

func (c *control) FilesetNew(ctx context.Context, req *rpc.FilesetRequest) (*rpc.Empty, error) {
	plan := func() (*fileset.Change, error) {
		return c.filesets.PlanNew(req.GetName(), pathsOf(req), req.GetIfNotExists())
	}
	create := func() error { return c.changeFileset(callerOf(ctx), format.EventFilesetAdd, plan) }
	if member := c.member.Load(); member != nil { // A name is shared only once the request has proved sound.
		if change, err := plan(); err == nil && change.IsNew() {
			return &rpc.Empty{}, member.NewFileset(ctx, req.GetName(), create)
		}
	}
	return &rpc.Empty{}, create()
}

func (c *control) FilesetAdd(ctx context.Context, req *rpc.FilesetRequest) (*rpc.Empty, error) {
	return &rpc.Empty{}, c.changeFileset(callerOf(ctx), format.EventFilesetAdd, func() (*fileset.Change, error) {
		return c.filesets.PlanAdd(req.GetName(), pathsOf(req))
	})
}

func (c *control) FilesetRemove(ctx context.Context, req *rpc.FilesetRequest) (*rpc.Empty, error) {
	return &rpc.Empty{}, c.changeFileset(callerOf(ctx), format.EventFilesetRemove, func() (*fileset.Change, error) {
		return c.filesets.PlanRemove(req.GetName(), pathsOf(req))
	})
}

func (c *control) FilesetDestroy(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	destroy := func() error { return c.destroyFileset(callerOf(ctx), req.GetName()) }
	if member := c.member.Load(); member != nil {
		return &rpc.Empty{}, member.DestroyFileset(ctx, req.GetName(), destroy)
	}
	return &rpc.Empty{}, destroy()
}

func (v *Volume) destroyFileset(who format.Caller, name string) error {
	return v.changeFileset(who, format.EventFilesetDestroy, func() (*fileset.Change, error) {
		change, err := v.filesets.PlanDestroy(name)
		if err != nil {
			return nil, err
		}
		if users := v.feedsOn(change.Set); len(users) > 0 {
			for i, name := range users {
				users[i] = format.Quote(name)
			}
			return nil, format.Errorf(syscall.EBUSY, "fileset %s is in use by feed %s; destroy that first", format.Quote(name), strings.Join(users, ", "))
		}
		if v.undo.Has(change.Set) {
			return nil, format.Errorf(syscall.EBUSY, "fileset %s has undo; run 'lfs undo off' first", format.Quote(name))
		}
		return change, v.peers.CheckUnused(change.Set)
	})
}

func (v *Volume) changeFileset(who format.Caller, event format.Event, plan func() (*fileset.Change, error)) error {
	v.defining.Lock()
	defer v.defining.Unlock()
	change, err := plan()
	if bad, ok := errors.AsType[*fileset.PathError](err); ok {
		err = &rpc.ItemError{Index: bad.Index, Err: bad.Err}
	}
	if err == nil {
		err = v.peers.CheckNotLent(change.Set)
	}
	if err != nil {
		return err
	}
	set := change.Set
	var events []*changelog.Event
	if change.IsNew() {
		events = append(events, v.adminEvent(format.EventFilesetNew, set.Name, set, who))
	}
	if event == format.EventFilesetDestroy {
		events = append(events, v.adminEvent(event, set.Name, set, who))
	}
	for _, m := range change.Members {
		if len(events) > 0 && !v.log.Wants(format.MaskAdmin) {
			break
		}
		ev := v.adminEvent(event, set.Name, set, who)
		ev.FID, ev.Mode = m.FID, m.Mode&syscall.S_IFMT
		ev.SetPlace(m.Place)
		events = append(events, ev)
	}
	return v.redefine(events, func() error {
		if err := v.undo.MembersChanging(set); err != nil {
			return err
		}
		return v.filesets.Apply(change)
	}, nil)
}

func (v *Volume) feedsOn(set *fileset.Set) (names []string) {
	for _, f := range v.feeds.List() {
		if f.Set == set {
			names = append(names, f.Name)
		}
	}
	return names
}

func (v *Volume) describeFileset(set *fileset.Set) *rpc.Fileset {
	included, pruned := set.Counts()
	return &rpc.Fileset{
		Name: set.Name, Id: uint32(set.ID), Created: int64(set.Created),
		Included: uint64(included), Pruned: uint64(pruned), Feeds: v.feedsOn(set),
	}
}

func (c *control) FilesetGet(ctx context.Context, req *rpc.Name) (*rpc.Fileset, error) {
	set, err := c.filesets.Get(req.GetName())
	if err != nil {
		return nil, err
	}
	c.settle()
	reply := c.describeFileset(set)
	members, err := c.filesets.Members(ctx, set)
	for _, m := range members {
		reply.Members = append(reply.Members, &rpc.Member{Path: []byte(m.Place.Path), Fid: rpc.NewFID(m.FID), Pruned: m.Pruned, Missing: m.Missing})
	}
	if set.IsGlobal() {
		reply.Included, reply.Members = 1, []*rpc.Member{{Path: []byte(c.cfg.Dir), Fid: rpc.NewFID(c.tree.Root)}}
	}
	return reply, err
}

func (c *control) FilesetList(context.Context, *rpc.Empty) (*rpc.Filesets, error) {
	reply := &rpc.Filesets{}
	for _, set := range c.filesets.List() {
		reply.Filesets = append(reply.Filesets, c.describeFileset(set))
	}
	return reply, nil
}
