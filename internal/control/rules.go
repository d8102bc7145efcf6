package control

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// audience says who may make a call.
type audience int

const (
	// admins are root and the --admin-group. A service may narrow that down with needRoot.
	admins audience = iota //nolint:unused // It is the zero value, and so that of a call with no rule.
	// changelogAdmins are the same, but others get EACCES, as Lustre has it, and not EPERM.
	changelogAdmins
	// feedOwners lets anyone in. The service must get the feed from guard.feedFor.
	feedOwners
	rootOnly
)

// rule says how a call is admitted.
type rule struct {
	audience audience
	// repeatable is for a call that may wait for long, and that its client can simply make again.
	// A restart cuts those off, and waits for all others.
	repeatable bool
	// unheld is for a call that must not hold up a stop, as it is that stop or waits for its client.
	// It goes through guard.whileRunning by itself, for each step that uses the volume.
	unheld bool
}

// rules has the calls for which the zero rule is not right.
var rules = map[string]rule{
	rpc.Control_Stop_FullMethodName:    {audience: rootOnly, unheld: true},
	rpc.Control_Restart_FullMethodName: {audience: rootOnly, unheld: true},

	rpc.Control_FeedGet_FullMethodName:  {audience: feedOwners},
	rpc.Control_FeedRead_FullMethodName: {audience: feedOwners, repeatable: true, unheld: true},

	rpc.Control_ChangelogRegister_FullMethodName:   {audience: changelogAdmins},
	rpc.Control_ChangelogDeregister_FullMethodName: {audience: changelogAdmins},
	rpc.Control_ChangelogClear_FullMethodName:      {audience: changelogAdmins},
	rpc.Control_ChangelogRead_FullMethodName:       {audience: changelogAdmins, repeatable: true, unheld: true},

	rpc.Control_FIDToPath_FullMethodName: {repeatable: true},
	rpc.Inspect_Check_FullMethodName:     {repeatable: true},
	rpc.Replica_Wait_FullMethodName:      {repeatable: true},
	rpc.Undo_Rollback_FullMethodName:     {unheld: true},
}

// changes are the calls whose success is reported to the cluster, and whose failure is an event for FF_ERR.
var changes = map[string]format.Event{
	rpc.Control_FilesetNew_FullMethodName:     format.EventFilesetNew,
	rpc.Control_FilesetAdd_FullMethodName:     format.EventFilesetAdd,
	rpc.Control_FilesetRemove_FullMethodName:  format.EventFilesetRemove,
	rpc.Control_FilesetDestroy_FullMethodName: format.EventFilesetDestroy,
	rpc.Control_FeedNew_FullMethodName:        format.EventFeedNew,
	rpc.Control_FeedResume_FullMethodName:     format.EventFeedResume,
	rpc.Control_FeedDestroy_FullMethodName:    format.EventFeedDestroy,

	rpc.Control_ChangelogRegister_FullMethodName:   format.EventFeedNew,
	rpc.Control_ChangelogDeregister_FullMethodName: format.EventFeedDestroy,

	rpc.Undo_On_FullMethodName:   format.EventUndoOn,
	rpc.Undo_Off_FullMethodName:  format.EventUndoOff,
	rpc.Undo_Mark_FullMethodName: format.EventEpochMark,

	rpc.Cluster_FeedNew_FullMethodName:     format.EventFeedNew,
	rpc.Cluster_FeedDestroy_FullMethodName: format.EventFeedDestroy,

	rpc.Replica_Add_FullMethodName:     format.EventReplicaAdd,
	rpc.Replica_Remove_FullMethodName:  format.EventReplicaRemove,
	rpc.Replica_Promote_FullMethodName: format.EventReplicaPromote,
	rpc.Replica_Take_FullMethodName:    format.EventPermitTake,
	rpc.Replica_Release_FullMethodName: format.EventPermitRelease,
	rpc.Replica_Revoke_FullMethodName:  format.EventPermitEvict,
}
