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
	{Feature: FanotifyNames, Since: "5.9", Without: "a watch is refused"},
	{Feature: FUSEKillPriv, Since: "5.11", Without: "writes to a mount take more requests"},
	{Feature: MountSetattr, Since: "5.12", Without: "a start takes a mount namespace for a moment"},
	{Feature: MountNoSymFollow, Since: "5.14", Without: "a mount over a nosymfollow file system is refused"},
	{Feature: FanotifyPidfd, Since: "5.15", Without: "a watch names the user less often"},
	{
		Feature: FanotifyRename, Since: "5.17",
		Without: "a watch runs in less detail: some entries lack a FID or a user, or are uncertain",
	},
	{Feature: FUSETmpfile, Since: "6.1", Without: "O_TMPFILE gives EOPNOTSUPP in a mount"},
	{Feature: MountBeneath, Since: "6.5", Without: "a dead mount stays under its successor until the stop"},
	{Feature: FUSEDirectMmap, Since: "6.6", Without: "a mount's reads and writes go through the page cache"},
	{Feature: FUSEStatx, Since: "6.6", Without: "a mount shows no times of birth"},
	{Feature: Fchmodat2, Since: "6.6", Without: "modes are set by way of /proc"},
	{Feature: UniqueMountIDs, Since: "6.8", Without: "a kill is told from a failed disk by way of /sys/fs"},
	{Feature: FUSEExpireNames, Since: "6.16", Without: "a mount drops cached names one by one"},
}

var offered = sync.OnceValue(func() map[Feature]bool {
	has := probe()
	for _, feature := range disabled() {
		delete(has, feature)
	}
	return has
})

// disabled returns the features that the environment says to do without.
func disabled() (features []Feature) {
	for name := range strings.SplitSeq(os.Getenv(WithoutVariable), ",") {
		if name = strings.TrimSpace(name); name != "" {
			features = append(features, Feature(name))
		}
	}
	return features
}

// CheckEnvironment refuses a WithoutVariable that names no feature.
func CheckEnvironment() error {
	for _, feature := range disabled() {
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
