package permit

import "slices"

// The events in this file bring the two sides into agreement at the start of a connection.

// Connected says that a connection begins. It comes before any other event of that connection.
type Connected struct{}

func (Connected) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	h.recalled = false // The master says so again if it still wants the permit.
	h.renewed = false
	return nil, nil
}

// Welcomed says what the master knows of the permit. It comes before the connection's first batch.
type Welcomed struct {
	Permit ID
	// Contested says that the master's users may have changed the fileset since the grant.
	Contested bool
}

func (e Welcomed) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	if !h.Record.Exists() {
		if e.Permit != 0 {
			return nil, Violation("it tells of a permit that was never taken")
		}
		return nil, nil
	}
	if h.Record.ID != e.Permit {
		return dropUnknownPermit(), nil
	}
	var effects []HolderEffect
	if e.Contested {
		h.recalled = true
	} else { // The lease is renewed first, as a batch that fails ends the connection.
		effects = append(effects, Renew{Permit: h.Record.ID, Lease: h.command.Resume})
	}
	if h.command.Resume != 0 {
		if !e.Contested {
			h.Record.Returning = false
		}
		effects = append(effects, Feed{Event: resumeTried{}})
	}
	if h.command.SetAside {
		effects = append(effects, h.handBackAfter(SetAside{Why: "that was asked for"})...)
	}
	return effects, nil
}

// dropUnknownPermit deals with a permit that the master does not know. Usually only the answer
// to its release was lost, and there is nothing to set aside. If there is, the holder no longer
// stands where its greeting said, so it connects again.
func dropUnknownPermit() []HolderEffect {
	return slices.Concat(
		[]HolderEffect{Feed{Event: Stop{}}, SetAside{Why: "the master no longer knows of the permit"}},
		forgetPermit(),
		[]HolderEffect{HangUp{Why: "the permit has ended"}},
	)
}

// resumeTried says that a Command to resume has been dealt with.
type resumeTried struct{}

func (resumeTried) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	h.command.Resume = 0
	return nil, nil
}

// Commanded keeps a Command for the next connection, and starts that.
type Commanded struct {
	Command Command
}

func (e Commanded) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	h.command = e.Command
	return []HolderEffect{Reconnect{}}, nil
}

// Withdrawn says that nobody waits for the Command any more.
type Withdrawn struct{}

func (Withdrawn) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	h.command = Command{}
	return nil, nil
}
