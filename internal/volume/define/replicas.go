package define

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// AddReplica invites a replica to a fileset. It returns the token to join with, or "" if the request
// allows for a replica that is there already. Peers takes s.Lock for that, after a lock of its own.
func (s *Service) AddReplica(who format.Caller, req *rpc.ReplicaAddRequest) (token string, err error) {
	token, err = s.Peers.Add(req)
	if err == nil && token != "" {
		s.Events.Announce(format.EventReplicaAdd, req.GetName(), nil, who)
	}
	return token, err
}
