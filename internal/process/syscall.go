package process

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/backoff"
)

// CallKind says what a system call does with the path that it is given.
type CallKind int

// These are the kinds of call that a mount tells apart.
const (
	CallUnknown  CallKind = iota // it may do anything
	CallMetadata                 // it reads or changes names and attributes, and opens nothing
	CallStat                     // it only reads attributes
	CallReadlink
	CallChown
	CallOpen
)

// Call is a system call in progress.
type Call struct {
	Kind  CallKind
	Flags int // of an open
}

// MayCreate reports whether the call could be an open with O_CREAT.
func (c Call) MayCreate() bool {
	return c.Kind == CallUnknown || (c.Kind == CallOpen && c.Flags&unix.O_CREAT != 0)
}

// A 32-bit program numbers its calls differently. None that opens or connects has
// a number in these lists.
var metadataCalls = append([]int{
	unix.SYS_UNLINKAT, unix.SYS_RENAMEAT2,
	unix.SYS_LINKAT, unix.SYS_SYMLINKAT, unix.SYS_MKDIRAT, unix.SYS_MKNODAT, unix.SYS_FCHMODAT, unix.SYS_FCHMODAT2,
	unix.SYS_UTIMENSAT, unix.SYS_TRUNCATE, unix.SYS_CHDIR, unix.SYS_BIND,
	unix.SYS_LGETXATTR, unix.SYS_LSETXATTR, unix.SYS_LLISTXATTR, unix.SYS_LREMOVEXATTR,
}, archMetadataCalls...)

var statCalls = append([]int{
	unix.SYS_NEWFSTATAT, unix.SYS_STATX, unix.SYS_STATFS, unix.SYS_FACCESSAT, unix.SYS_FACCESSAT2,
}, archStatCalls...)

// InSyscall returns the call in which a thread waits for a request. The kernel shows
// that under a lock which an exec takes only after it has looked up all of its files,
// so this is for the requests of a path search, an open and a change of attributes alone.
func InSyscall(tid uint32) Call { return parseCall(readCall(tid)) }

// execCalls ends with the numbers of 32-bit x86 and Arm programs. No 64-bit call
// with one of those closes a descriptor.
var execCalls = []int{unix.SYS_EXECVE, unix.SYS_EXECVEAT, 11, 358, 387}

// inExec reports whether a thread waits inside an exec. It takes InSyscall's lock,
// which an exec holds from the moment that it replaces the address space.
func inExec(tid uint32) bool { return inOneOf(tid, execCalls) }

// seekCalls ends with the number of _llseek in 32-bit x86 and Arm programs. No 64-bit call
// with that number reads a file.
var seekCalls = []int{unix.SYS_LSEEK, 140}

// Seeking reports whether a thread waits inside lseek. It takes InSyscall's lock.
func Seeking(tid uint32) bool { return inOneOf(tid, seekCalls) }

func inOneOf(tid uint32, calls []int) bool {
	first, _, _ := strings.Cut(readCall(tid), " ")
	number, err := strconv.Atoi(first)
	return err == nil && slices.Contains(calls, number)
}

// untilAsleep paces the wait for a thread that has sent its request, and is not yet asleep.
var untilAsleep = backoff.Doubling{First: 10 * time.Microsecond, Longest: time.Second}

// readCall returns the text of /proc/TID/syscall, or "" if it cannot be had.
func readCall(tid uint32) string {
	for tries := 1; untilAsleep.After(tries) < untilAsleep.Longest; tries++ {
		text, err := os.ReadFile(procPath(tid, "syscall"))
		if err != nil || !strings.HasPrefix(string(text), "running") {
			return string(text)
		}
		time.Sleep(untilAsleep.After(tries))
	}
	return ""
}

// parseCall reads a number, six arguments, the stack pointer and the program counter.
func parseCall(text string) Call {
	fields := strings.Fields(text)
	if len(fields) != 9 || fields[7] == "0x0" { // An io_uring worker shows its creator's call.
		return Call{}
	}
	number, err := strconv.Atoi(fields[0])
	if err != nil {
		return Call{}
	}
	if arg, opens := flagsArgument[number]; opens {
		if flags, err := strconv.ParseUint(fields[1+arg], 0, 64); err == nil {
			return Call{Kind: CallOpen, Flags: int(uint32(flags))}
		}
	}
	switch {
	case slices.Contains(statCalls, number):
		return Call{Kind: CallStat}
	case slices.Contains(readlinkCalls, number):
		return Call{Kind: CallReadlink}
	case slices.Contains(chownCalls, number):
		return Call{Kind: CallChown}
	case slices.Contains(metadataCalls, number):
		return Call{Kind: CallMetadata}
	}
	return Call{}
}
