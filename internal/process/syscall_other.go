//go:build !amd64

package process

import "golang.org/x/sys/unix"

var (
	archMetadataCalls, archStatCalls []int

	chownCalls    = []int{unix.SYS_FCHOWNAT, unix.SYS_FCHOWN}
	readlinkCalls = []int{unix.SYS_READLINKAT}
	flagsArgument = map[int]int{unix.SYS_OPENAT: 2}
)
