package process

import "golang.org/x/sys/unix"

// Caps is a set of capabilities: bit n stands for the unix.CAP_* of value n.
type Caps uint64

// Has reports whether the set holds a capability.
func (c Caps) Has(capability int) bool { return c&(1<<capability) != 0 }

// capSets is the kernel's form of a thread's capabilities: low half, high half.
type capSets [2]unix.CapUserData

func (s *capSets) effective() Caps { return Caps(s[0].Effective) | Caps(s[1].Effective)<<32 }

func (s *capSets) permitted() Caps { return Caps(s[0].Permitted) | Caps(s[1].Permitted)<<32 }

// capget returns the sets of a thread, or of the calling one for 0.
func capget(tid uint32) (capSets, error) {
	var sets capSets
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3, Pid: int32(tid)}
	err := unix.Capget(&header, &sets[0])
	return sets, err
}

// capset gives the calling thread these sets, with another effective one.
func capset(sets capSets, effective Caps) error {
	sets[0].Effective = uint32(effective)
	sets[1].Effective = uint32(effective >> 32)
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	return unix.Capset(&header, &sets[0])
}
