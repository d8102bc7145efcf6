package access

import (
	"encoding/binary"
	"testing"
)

func acl(entries ...[3]uint32) []byte {
	b := binary.LittleEndian.AppendUint32(nil, 2)
	for _, e := range entries {
		b = binary.LittleEndian.AppendUint16(b, uint16(e[0]))
		b = binary.LittleEndian.AppendUint16(b, uint16(e[1]))
		b = binary.LittleEndian.AppendUint32(b, e[2])
	}
	return b
}

func TestGroupHasLess(t *testing.T) {
	const user, owningGroup, group, uid = 2, 4, 8, 1001
	for name, c := range map[string]struct {
		mode uint32
		acl  []byte
		want bool
	}{
		"the usual order":               {0o640, nil, false},
		"the same for all":              {0o666, nil, false},
		"a group shut out":              {0o604, nil, true},
		"other rights, not more":        {0o624, nil, true},
		"a named group with more":       {0o664, acl([3]uint32{owningGroup, 4, 0}, [3]uint32{group, 6, 7}), false},
		"a named group shut out":        {0o644, acl([3]uint32{owningGroup, 4, 0}, [3]uint32{group, 0, 7}), true},
		"the owning group under a mask": {0o644, acl([3]uint32{owningGroup, 0, 0}, [3]uint32{group, 4, 7}), true},
		"an entry for the user":         {0o644, acl([3]uint32{user, 4, uid}, [3]uint32{group, 0, 7}), false},
		"an entry for another user":     {0o644, acl([3]uint32{user, 4, uid + 1}, [3]uint32{group, 0, 7}), true},
		"an ACL that is ignored":        {0o604, acl([3]uint32{user, 4, uid}), true},
	} {
		if got := groupHasLess(c.mode, c.acl, uid); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
