package posix

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/test/harness"
)

func TestSupplementaryGroups(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Mkdir("team")
		p.Own("team", 0, harness.Staff, 0o770)
		p.allowed(alice, "cd team; echo 1 >a; mv a b; mkdir d; echo 2 >gone; rm gone")
		p.allowed(bob, "mv team/b team/c")
		entries := p.during(func() {
			harness.WantErrno(t, "a non-member", carol.Do(func() error { return unix.Mkdir(p.Path("team/x"), 0o755) }), unix.EACCES)
		})
		if p.audit && (len(entries) != 1 || entries[0].Result != unix.EACCES || entries[0].Caller.UID != carol.UID) {
			t.Errorf("want one refusal of user %d, got %+v", carol.UID, entries)
		}
		p.refused(t, carol, unix.EACCES, ": >team/x", "mv team/c team/x", "rm team/c", "ls team")
		p.refused(t, harness.User{UID: alice.UID, GID: alice.GID}, unix.EACCES, "cat team/c")

		// A process can have more groups than a page of /proc/PID/status holds.
		joiner := carol
		for gid := range uint32(2000) {
			joiner.Groups = append(joiner.Groups, harness.Staff-gid)
		}
		p.allowed(joiner, ": >team/joined")
	})
}

func TestSetgidDirectory(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Mkdir("d")
		p.Own("d", 0, harness.Staff, 0o2777)
		p.allowed(carol, "cd d; : >file; mkdir dir; ln -s file symlink; mkfifo fifo")
		for _, name := range []string{"file", "dir", "symlink", "fifo"} {
			st := p.Stat("d/" + name)
			harness.Equal(t, "owner of "+name, [2]uint32{st.Uid, st.Gid}, [2]uint32{carol.UID, harness.Staff})
			harness.Equal(t, "setgid on "+name, st.Mode&unix.S_ISGID != 0, name == "dir")
		}
		for name, u := range map[string]harness.User{"d/member": alice, "d/outsider": carol} {
			harness.Check(t, u.Do(func() error { return unix.Mknod(p.Path(name), unix.S_IFREG|0o2755, 0) }))
			harness.Equal(t, "setgid on "+name, p.Stat(name).Mode&unix.S_ISGID != 0, name == "d/member")
		}
	})
}

func TestStickyDirectory(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Chmod(".", 0o1777)
		p.allowed(alice, ": >hers; chmod 666 hers; mkdir dir")
		p.allowed(bob, ": >his")
		p.refused(t, bob, unix.EPERM, "rm -f hers", "mv hers taken", "mv -f his hers", "rmdir dir")
		p.allowed(alice, "mv hers renamed; rmdir dir")
	})
}

func TestOwnersRights(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Chmod(".", 0o777)
		p.allowed(alice, fmt.Sprintf(": >f; chgrp %d f; chmod 664 f; touch -d @5 f", harness.Staff))
		p.refused(t, alice, unix.EPERM, "chown 0 f", "chgrp 0 f", "mknod null c 1 3")
		p.refused(t, bob, unix.EPERM, "chmod 666 f", "touch -d @6 f", fmt.Sprintf("chgrp %d f", bob.GID))
		p.allowed(bob, "touch f")
		p.refused(t, carol, unix.EACCES, "touch -c f")
		harness.WantErrno(t, "truncate", carol.Do(func() error { return unix.Truncate(p.Path("f"), 0) }), unix.EACCES)
		harness.WantErrno(t, "O_TRUNC", carol.Do(func() error { return tryOpen(p.Path("f"), unix.O_RDONLY|unix.O_TRUNC) }), unix.EACCES)
		harness.WantErrno(t, "O_NOATIME", carol.Do(func() error { return tryOpen(p.Path("f"), unix.O_NOATIME) }), unix.EPERM)
	})
}

func TestUmaskAndACLs(t *testing.T) {
	harness.NeedTools(t, "setfacl")
	asPlain(t, func(t *testing.T, p *place) {
		p.Chmod(".", 0o777)
		harness.Equal(t, "modes under a umask", p.allowed(alice, "umask 027; : >f; mkdir d; mkfifo p; stat -c %a f d p"), "640\n750\n640")
		harness.Equal(t, "modes under none", p.allowed(bob, "umask 0; : >g; mkdir e; stat -c %a g e"), "666\n777")

		p.refused(t, carol, unix.EACCES, "cat f")
		p.allowed(alice, fmt.Sprintf("setfacl -m u:%d:rw f", carol.UID))
		harness.Equal(t, "the mask as group bits", p.Stat("f").Mode&0o777, 0o660)
		p.allowed(carol, "echo 1 >>f; cat f")
		p.allowed(alice, "chmod g-w f")
		p.refused(t, carol, unix.EACCES, "echo 2 >>f")
		p.refused(t, carol, unix.EPERM, "setfacl -b f")

		// A default ACL takes the place of the umask.
		p.allowed(alice, fmt.Sprintf("setfacl -m u:%d:x,d:u:%[1]d:rw d; umask 077; : >d/f", carol.UID))
		harness.Equal(t, "inherited mode", p.Stat("d/f").Mode&0o777, 0o660)
		p.allowed(carol, "echo 1 >>d/f")

		p.allowed(carol, "stat e/. && : >e/f && stat e/f && ls e")
		p.allowed(bob, fmt.Sprintf("setfacl -m u:%d:- e", carol.UID))
		p.allowed(alice, "stat e/f; ls e")
		p.refused(t, carol, unix.EACCES, "stat e/f", "ls e")
	})
}

func TestExecuteAccessAndChdir(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.allowed(root, `install -m 711 "$(type -P true)" runnable; install -m 744 runnable readable; install -m 644 runnable data
			mkdir -m 744 listable; mkdir -m 711 searchable; touch listable/f searchable/f`)
		p.allowed(alice, "./runnable; cat readable >/dev/null; cd searchable; cat f")
		p.refused(t, alice, unix.EACCES, "cat runnable", "./readable", "cd listable", "stat listable/f", "ls searchable")
		p.refused(t, root, unix.EACCES, "./data")
		harness.Equal(t, "names without search permission", p.allowed(alice, "echo listable/*"), "listable/f")
		for name, want := range map[string][3]bool{"runnable": {false, false, true}, "readable": {true, false, false}} {
			for i, bit := range []uint32{unix.R_OK, unix.W_OK, unix.X_OK} {
				err := alice.Do(func() error { return unix.Faccessat2(unix.AT_FDCWD, p.Path(name), bit, 0) })
				harness.Equal(t, fmt.Sprintf("access(%s, %d): %v", name, bit, err), err == nil, want[i])
			}
		}
	})
}

func TestCapabilitiesDecideNotTheUID(t *testing.T) {
	harness.NeedTools(t, "setpriv")
	asPlain(t, func(t *testing.T, p *place) {
		p.Write("secret", "text")
		p.Own("secret", bob.UID, bob.GID, 0o600)
		const powerless = "setpriv --bounding-set=-all --inh-caps=-all "
		p.refused(t, root, unix.EACCES, powerless+"cat secret")
		p.refused(t, root, unix.EPERM, powerless+"chmod 644 secret", powerless+"chown 0 secret")

		reader := fmt.Sprintf("setpriv --reuid=%d --regid=%d --clear-groups --inh-caps=+dac_read_search --ambient-caps=+dac_read_search ",
			carol.UID, carol.GID)
		harness.Equal(t, "with CAP_DAC_READ_SEARCH", p.allowed(root, reader+"cat secret"), "text")
		p.refused(t, root, unix.EACCES, reader+"tee secret", reader+"mkdir d")

		for script, errno := range map[string]syscall.Errno{"cat secret": unix.EACCES, "mkdir d": unix.EACCES, "chmod 644 secret": unix.EPERM} {
			cmd := p.Script(script)
			cmd.SysProcAttr = &syscall.SysProcAttr{
				Cloneflags:  unix.CLONE_NEWUSER,
				UidMappings: []syscall.SysProcIDMap{{HostID: int(carol.UID), Size: 1}},
				GidMappings: []syscall.SysProcIDMap{{HostID: int(carol.GID), Size: 1}},
				Credential:  &syscall.Credential{NoSetGroups: true},
			}
			wantRefusal(t, harness.Run(t, cmd), errno)
		}
	})
}

func TestDescriptorKeepsItsRights(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		p.Mkdir("private")
		f, dir := p.Open("private/f", os.O_RDWR|os.O_CREATE), p.Open("private", os.O_RDONLY)
		p.Chmod("private/f", 0)
		p.Chmod("private", 0)
		harness.Check(t, carol.Do(func() error {
			_, writeErr := f.WriteString("handed over")
			_, readErr := f.ReadAt(make([]byte, 4), 0)
			_, statErr := f.Stat()
			_, listErr := dir.Readdirnames(1)
			return errors.Join(writeErr, readErr, statErr, listErr, f.Truncate(6), unix.Fallocate(fd(f), 0, 0, 8), f.Sync())
		}))
		harness.WantErrno(t, "fchmod", carol.Do(func() error { return f.Chmod(0o666) }), unix.EPERM)
		harness.Equal(t, "content", p.Read("private/f"), "handed\x00\x00")

		p.Chmod(".", 0o777)
		p.allowed(alice, "umask 777; echo 'written although mode 0' >locked")
	})
}

func TestPrivilegeBitsAreDropped(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		for i, c := range []struct {
			user       harness.User
			script     string
			mode, want uint32
		}{
			{bob, "echo x >>$1", 0o4777, 0o777},
			{bob, "echo x >>$1", 0o2777, 0o777},
			{bob, ": >$1", 0o6777, 0o777},
			{bob, "truncate -s 9 $1", 0o6777, 0o777},
			{bob, "fallocate -l 9 $1", 0o6777, 0o777},
			{root, "echo x >>$1", 0o6777, 0o6777},
			{root, "chown 1 $1", 0o6777, 0o777},
		} {
			name := fmt.Sprint("f", i)
			p.Write(name, "program")
			p.Chmod(name, c.mode)
			p.Shell(c.user, c.script, name).OK()
			harness.Equal(t, fmt.Sprintf("mode %o after %q by %d", c.mode, c.script, c.user.UID),
				fmt.Sprintf("%o", p.Stat(name).Mode&0o7777), fmt.Sprintf("%o", c.want))
		}

		p.Write("capable", "program")
		p.Chmod("capable", 0o777)
		netRaw := append([]byte{0, 0, 0, 2, 0, 0x20}, make([]byte, 14)...) // vfs_cap_data, revision 2
		harness.Check(t, unix.Setxattr(p.Path("capable"), "security.capability", netRaw, 0))
		p.allowed(bob, "echo x >>capable")
		_, err := unix.Getxattr(p.Path("capable"), "security.capability", nil)
		harness.WantErrno(t, "file capabilities after a write", err, unix.ENODATA)
	})
}
