// Package kernel says what the running kernel offers. It finds that out by asking,
// once, and never from the version: distributions carry new features back to old kernels.
package kernel

import (
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// WithoutVariable names the environment variable that lists features to do without, split
// by commas. It lets a new kernel show how llfeed behaves on an old one.
const WithoutVariable = "LFS_KERNEL_WITHOUT"

// Feature is something that not every kernel has. Its value is the name in lfs status.
type Feature string

// The features.
const (
	MountSetattr     Feature = "mount_setattr"
	MountNoSymFollow Feature = "mount_nosymfollow"
	MountBeneath     Feature = "mount_beneath"
	UniqueMountIDs   Feature = "unique_mount_ids"
	Fchmodat2        Feature = "fchmodat2"
	FUSEKillPriv     Feature = "fuse_killpriv"
	FUSETmpfile      Feature = "fuse_tmpfile"
	FUSEDirectMmap   Feature = "fuse_direct_mmap"
	FUSEStatx        Feature = "fuse_statx"
	FUSEExpireNames  Feature = "fuse_expire_names"
	FanotifyNames    Feature = "fanotify_names"
	FanotifyPidfd    Feature = "fanotify_pidfd"
	FanotifyRename   Feature = "fanotify_rename"
)

// Description explains a feature to an administrator.
type Description struct {
	Feature Feature
	// Since is the first mainline version that has the feature.
	Since string
	// Without says what happens on a kernel that lacks it.
	Without string
}

// Descriptions lists every feature, oldest first.
var Descriptions = []Description{
	{FanotifyNames, "5.9", "a watch is refused"},
	{FUSEKillPriv, "5.11", "writes to a mount take more requests"},
	{MountSetattr, "5.12", "a start takes a mount namespace for a moment"},
	{MountNoSymFollow, "5.14", "a mount over a nosymfollow file system is refused"},
	{FanotifyPidfd, "5.15", "a watch names the user less often"},
	{FanotifyRename, "5.17", "a watch runs in less detail: some entries lack a FID or a user, or are uncertain"},
	{FUSETmpfile, "6.1", "O_TMPFILE gives EOPNOTSUPP in a mount"},
	{MountBeneath, "6.5", "a dead mount stays under its successor until the stop"},
	{FUSEDirectMmap, "6.6", "a mount's reads and writes go through the page cache"},
	{FUSEStatx, "6.6", "a mount shows no times of birth"},
	{Fchmodat2, "6.6", "modes are set by way of /proc"},
	{UniqueMountIDs, "6.8", "a kill is told from a failed disk by way of /sys/fs"},
	{FUSEExpireNames, "6.16", "a mount drops cached names one by one"},
}

var offered = sync.OnceValue(func() map[Feature]bool {
	has := probe()
	for _, feature := range renounced() {
		delete(has, feature)
	}
	return has
})

// renounced returns the features that the environment says to do without.
func renounced() (features []Feature) {
	for name := range strings.SplitSeq(os.Getenv(WithoutVariable), ",") {
		if name = strings.TrimSpace(name); name != "" {
			features = append(features, Feature(name))
		}
	}
	return features
}

// CheckEnvironment refuses a WithoutVariable that names no feature.
func CheckEnvironment() error {
	for _, feature := range renounced() {
		if _, known := describe(feature); !known {
			return format.Errorf(syscall.EINVAL, "%s: unknown feature %s; 'lfs status --json' lists them",
				WithoutVariable, format.Quote(string(feature)))
		}
	}
	return nil
}

// Has reports whether the kernel offers a feature. The first call asks about all of
// them, and must be made as root.
func Has(feature Feature) bool { return offered()[feature] }

// Refusal is the error for something that cannot be done without a feature.
func Refusal(feature Feature, what string) error {
	description, _ := describe(feature)
	return format.Errorf(syscall.EOPNOTSUPP, "%s needs the kernel feature %s, of Linux %s, which this kernel (%s) lacks",
		what, feature, description.Since, Release())
}

func describe(feature Feature) (Description, bool) {
	i := slices.IndexFunc(Descriptions, func(d Description) bool { return d.Feature == feature })
	if i < 0 {
		return Description{}, false
	}
	return Descriptions[i], true
}

// Release returns the kernel's version as uname -r prints it. It is for people to read.
func Release() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // It fails only for a bad address.
	return unix.ByteSliceToString(name.Release[:])
}
