package control

import (
	"context"
	"errors"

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

// withPathIndex lets the client say which of its paths was bad.
func withPathIndex(err error) error {
	if bad, ok := errors.AsType[*fileset.PathError](err); ok {
		return &rpc.ItemError{Index: bad.Index, Err: bad.Err}
	}
	return err
}

func (s *controlService) FilesetNew(ctx context.Context, req *rpc.FilesetRequest) (*rpc.Empty, error) {
	name := req.GetName()
	paths := pathsOf(req)
	create := func() error {
		return withPathIndex(s.volume.Definitions.NewFileset(callerOf(ctx), name, paths, req.GetIfNotExists()))
	}
	if member := s.volume.Member(); member != nil { // A name is shared only once the request has proved sound.
		planned, err := s.volume.Parts.Filesets.PlanNew(name, paths, req.GetIfNotExists())
		if err == nil && planned.IsNew() {
			return &rpc.Empty{}, member.NewFileset(ctx, name, create)
		}
	}
	return &rpc.Empty{}, create()
}

func (s *controlService) FilesetAdd(ctx context.Context, req *rpc.FilesetRequest) (*rpc.Empty, error) {
	err := s.volume.Definitions.AddToFileset(callerOf(ctx), req.GetName(), pathsOf(req))
	return &rpc.Empty{}, withPathIndex(err)
}

func (s *controlService) FilesetRemove(ctx context.Context, req *rpc.FilesetRequest) (*rpc.Empty, error) {
	err := s.volume.Definitions.RemoveFromFileset(callerOf(ctx), req.GetName(), pathsOf(req))
	return &rpc.Empty{}, withPathIndex(err)
}

func (s *controlService) FilesetDestroy(ctx context.Context, req *rpc.Name) (*rpc.Empty, error) {
	destroy := func() error { return s.volume.Definitions.DestroyFileset(callerOf(ctx), req.GetName()) }
	if member := s.volume.Member(); member != nil {
		return &rpc.Empty{}, member.DestroyFileset(ctx, req.GetName(), destroy)
	}
	return &rpc.Empty{}, destroy()
}

func (s *controlService) describeFileset(set *fileset.Set) *rpc.Fileset {
	included, pruned := set.Counts()
	return &rpc.Fileset{
		Name: set.Name, Id: uint32(set.ID), Created: int64(set.Created),
		Included: uint64(included), Pruned: uint64(pruned), Feeds: s.volume.Definitions.FeedsOn(set),
	}
}

func (s *controlService) FilesetGet(ctx context.Context, req *rpc.Name) (*rpc.Fileset, error) {
	parts := &s.volume.Parts
	set, err := parts.Filesets.Get(req.GetName())
	if err != nil {
		return nil, err
	}
	s.volume.Barrier()
	reply := s.describeFileset(set)
	members, err := parts.Filesets.Members(ctx, set)
	for _, m := range members {
		reply.Members = append(reply.Members, &rpc.Member{
			Path: []byte(m.Place.Path), Fid: rpc.NewFID(m.FID), Pruned: m.Pruned, Missing: m.Missing,
		})
	}
	if set.IsGlobal() {
		reply.Included = 1
		reply.Members = []*rpc.Member{{Path: []byte(parts.Tree.Dir), Fid: rpc.NewFID(parts.Tree.Root)}}
	}
	return reply, err
}

func (s *controlService) FilesetList(context.Context, *rpc.Empty) (*rpc.Filesets, error) {
	reply := &rpc.Filesets{}
	for _, set := range s.volume.Parts.Filesets.List() {
		reply.Filesets = append(reply.Filesets, s.describeFileset(set))
	}
	return reply, nil
}
