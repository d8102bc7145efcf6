package cli

import (
	"errors"
	"os/user"
	"strconv"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// ParseUser returns the uid for a user's name or number.
func ParseUser(s string) (uint32, error) {
	if id, ok := parseID(s); ok {
		return id, nil
	}
	u, err := user.Lookup(s)
	if err != nil {
		_, unknown := errors.AsType[user.UnknownUserError](err)
		return 0, lookupError("user", s, unknown, err)
	}
	id, _ := parseID(u.Uid) // On Linux it is a number.
	return id, nil
}

// ParseGroup returns the gid for a group's name or number.
func ParseGroup(s string) (uint32, error) {
	if id, ok := parseID(s); ok {
		return id, nil
	}
	g, err := user.LookupGroup(s)
	if err != nil {
		_, unknown := errors.AsType[user.UnknownGroupError](err)
		return 0, lookupError("group", s, unknown, err)
	}
	id, _ := parseID(g.Gid) // On Linux it is a number.
	return id, nil
}

func parseID(s string) (uint32, bool) {
	n, err := strconv.ParseUint(s, 10, 32)
	return uint32(n), err == nil && uint32(n) != format.NoID
}

func lookupError(what, name string, unknown bool, err error) error {
	if unknown {
		return format.Errorf(syscall.EINVAL, "no %s named %s: give an existing name or a number", what, format.Quote(name))
	}
	return format.Errorf(syscall.EIO, "cannot look up %s %s: %v", what, format.Quote(name), err)
}

// UserNames remembers the names of uids, because each look-up may ask a directory server.
type UserNames map[uint32]string

// Name returns a user's name, or the number of one who has none.
func (n UserNames) Name(uid uint32) string {
	name, ok := n[uid]
	if !ok {
		name = strconv.FormatUint(uint64(uid), 10)
		if u, err := user.LookupId(name); err == nil {
			name = u.Username
		}
		n[uid] = name
	}
	return name
}
