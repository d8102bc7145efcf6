package control

import (
	"context"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

func (s *controlService) PathToFID(_ context.Context, req *rpc.Path) (*rpc.Located, error) {
	f, place, err := s.volume.Parts.Tree.Resolve(string(req.GetPath()))
	if err == nil && !f.IsDir() { // The reverse question tends to follow.
		s.volume.Parts.Tree.Hints.Add(f.FID, tree.Link{Parent: place.Parent(), Name: tree.Base(place.Path)})
	}
	return located(f.FID, place), err
}

func (s *controlService) FIDToPath(ctx context.Context, req *rpc.FIDRequest) (*rpc.Located, error) {
	effort := tree.OneName
	if req.GetAllLinks() {
		effort = tree.AllNames
	}
	f, places, err := s.volume.Parts.Tree.Locate(ctx, req.GetFid().Value(), effort)
	return located(f.FID, places...), err
}

func located(fid format.FID, places ...tree.Place) *rpc.Located {
	reply := &rpc.Located{Fid: rpc.NewFID(fid)}
	for _, p := range places {
		reply.Links = append(reply.Links, &rpc.Link{Path: []byte(p.Path), Parent: rpc.NewFID(p.Parent())})
	}
	return reply
}
