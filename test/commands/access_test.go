package commands

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestOnlyRootAndTheAdminGroupManageAVolume(t *testing.T) {
	for name, flags := range map[string][]string{"root alone": nil, "admin group": {"--admin-group", fmt.Sprint(harness.Staff)}} {
		t.Run(name, func(t *testing.T) {
			v := harness.Start(t, harness.Options{Flags: flags})
			v.NewFileset("set")
			feed := v.NewFeed("set")
			outsiders := []harness.User{harness.Carol}
			if flags == nil {
				outsiders = append(outsiders, harness.Alice)
			}
			for _, u := range outsiders {
				for _, args := range []string{
					"status", "fileset list", "fileset new mine", "fileset getinfo set", "fileset add set " + v.Dir,
					"fileset remove set " + v.Dir, "fileset destroy set", "feed list", "feed new set", "feed getinfo set",
					"feed resume set", "feed rescan set", "feed destroy set", "fid2path " + v.FID(".").String(), "umount " + v.Dir,
				} {
					v.RunAs(u, "lfs", strings.Fields(args)...).Fails(unix.EPERM)
				}
				v.RunAs(u, "feedcat", feed, "--drain").Fails(unix.EPERM)
			}
			v.Expect(feed)
		})
	}
}

func TestAdminGroupMembers(t *testing.T) {
	v := harness.Start(t, harness.Options{Flags: []string{"--admin-group", fmt.Sprint(harness.Staff)}})
	for name, u := range map[string]harness.User{
		"supplementary": harness.Alice,
		"primary":       {UID: harness.Carol.UID, GID: harness.Staff},
	} {
		v.RunAs(u, "lfs", "fileset", "new", name, v.Dir).OK()
		v.RunAs(u, "lfs", "feed", "new", name, "--mask", "create").OK()
		v.Touch(name)
		wantNames(t, v.RunAs(u, "feedcat", name, "--drain").OK(), name)
		v.RunAs(u, "lfs", "feed", "destroy", name).OK()
		v.RunAs(u, "lfs", "fileset", "destroy", name).OK()
	}
}

func TestFeedIsReadableByRootAndItsOwner(t *testing.T) {
	eachRefusalMode(t, "feed file", func(t *testing.T, opts harness.Options) {
		v := harness.Start(t, opts)
		roots := v.NewFeed(format.Global, "--mask", "create")
		alices := v.NewFeed(format.Global, "--mask", "create", "--owner", fmt.Sprint(harness.Alice.UID))
		v.Touch("a")
		read := func(u harness.User, feed string) error {
			return u.Do(func() (err error) {
				f := new(harness.FeedFile)
				if f.FD, err = unix.Open(v.FeedPath(feed), unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
					return err
				}
				defer f.Close()
				return f.TryRead(format.MaxEntrySize).Err
			})
		}
		harness.WantErrno(t, "a user reading root's", read(harness.Alice, roots), unix.EACCES)
		harness.WantErrno(t, "a user reading another's", read(harness.Bob, alices), unix.EACCES)
		harness.WantErrno(t, "the owner", read(harness.Alice, alices), 0)
		if err := harness.Alice.Do(func() error { return os.Chmod(v.FeedPath(alices), 0o444) }); err == nil {
			t.Error("the owner can open the feed to everyone")
		}
		v.Touch("b")
		harness.WantErrno(t, "root", read(harness.Root, alices), 0)
		v.Expect(alices)

		v.Touch("c")
		v.RunAs(harness.Bob, "feedcat", alices, "--drain").Fails(unix.EPERM)
		v.RunAs(harness.Alice, "lfs", "feed", "destroy", alices).Fails(unix.EPERM)
		wantNames(t, v.RunAs(harness.Alice, "feedcat", alices, "--drain").OK(), "c")
		v.Expect(roots, "create a", "create b", "create c")
	})
}
