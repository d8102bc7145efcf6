package process

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"

	"github.com/llfeed/llfeed/internal/kernel"
)

func onThread(t *testing.T, f func(*Thread) error) {
	t.Helper()
	result := make(chan error)
	kernel.GoOnOwnThread(func() {
		thread, err := NewThread()
		if err == nil {
			err = f(thread)
		}
		result <- err
	})
	mt.Check(t, <-result)
}

func TestBecomeFromAnyToAny(t *testing.T) {
	mt.NeedRoot(t)
	mainThread := func() string { return fmt.Sprint(Lookup(uint32(os.Getpid()), 0, 0)) }
	before := mainThread()
	onThread(t, func(thread *Thread) error {
		cast := []Credentials{
			thread.Own(),
			{},
			{Caps: 1 << unix.CAP_CHOWN},
			{UID: 1001, GID: 1001},
			{UID: 1001, GID: 1002, Groups: []uint32{3, 4}},
			{UID: 1002, GID: 1002, Groups: []uint32{3}, Caps: 1 << unix.CAP_CHOWN},
			{UID: 1003, Caps: ^Caps(0)},
		}
		for _, from := range cast {
			for _, to := range cast {
				for _, creds := range []Credentials{from, to} {
					if err := thread.Become(creds); err != nil {
						return err
					}
				}
				to.Caps = (to.Caps | keptCaps) & thread.sets.permitted()
				got := fmt.Sprint(Lookup(uint32(unix.Gettid()), to.UID, to.GID))
				mt.Equal(t, fmt.Sprint("after ", from), got, fmt.Sprint(to, Known))
				mt.Equal(t, "the main thread", mainThread(), before)
			}
		}
		mt.WantErrno(t, "an impossible user", thread.Become(Credentials{UID: ^uint32(0)}), unix.EPERM)
		return nil
	})
}

func TestFileSystemJudgesTheThread(t *testing.T) {
	dir := mt.Mkdir(t, mt.Scratch(t), "group")
	mt.Check(t, os.Chown(dir, 5, 77))
	mt.Check(t, os.Chmod(dir, 0o770))
	create := func(name string) string {
		var stat unix.Stat_t
		if err := unix.Mkdir(dir+"/"+name, 0o777); err != nil {
			return err.Error()
		}
		if err := unix.Stat(dir+"/"+name, &stat); err != nil {
			return err.Error()
		}
		return fmt.Sprintf("%d:%d %o", stat.Uid, stat.Gid, stat.Mode&0o777)
	}
	asServer := create("server")
	onThread(t, func(thread *Thread) error {
		if err := thread.SetUmask(0o057); err != nil {
			return err
		}
		for want, creds := range map[string]Credentials{
			"1001:1002 720":     {UID: 1001, GID: 1002, Groups: []uint32{77}},
			unix.EACCES.Error(): {}, // root without capabilities
		} {
			if err := thread.Become(creds); err != nil {
				return err
			}
			mt.Equal(t, "outcome", create(want), want)
		}
		mt.Equal(t, "another thread", mt.Go(t, func() string { return create("other") })(), asServer)
		err := thread.Restore()
		mt.Equal(t, "restored", create("restored"), asServer)
		return err
	})
}
