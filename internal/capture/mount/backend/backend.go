// Package backend makes a FUSE mount the capture of a volume. Package mount answers the requests;
// this one attaches the file system to the directory, keeps watch on its place there, and takes it
// away again.
//
// The directory never lies open between a kill and the next start, as the new mount takes the place
// of the dead one. For the same reason, a start over a dead mount is never refused for anything
// that --force would let pass.
//
// The server must not use its own mount. It would wait for itself, for ever if it is killed meanwhile.
package backend

import (
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/capture/mount/bypass"
	"github.com/llfeed/llfeed/internal/capture/mount/deadmount"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// Mount is the back end of lfs mount.
type Mount struct{}

func (Mount) Abilities(s capture.Settings) capture.Abilities {
	return capture.Abilities{
		LogsFirst:    true,
		SeesRefusals: s.AuditRefusals,
		KeepsUndo:    true,
		HostsPeers:   true,
		CoversDir:    true,
		HidesFiles:   s.Backing == "",
		NeedsFUSE:    true,
	}
}

func (Mount) Prepare(s capture.Settings, host capture.Host, overDeadMount bool) (capture.Prepared, error) {
	device, err := fusedev.Open()
	if err != nil {
		return capture.Prepared{}, err
	}
	host.OnStop(device.Stop)
	mayRefuse := !s.Force && !overDeadMount
	if mayRefuse {
		if err := checkMountPoint(s); err != nil {
			return capture.Prepared{}, err
		}
	}
	p := newPrepared(s, host, bypass.Config{Dir: s.Dir, Covered: overDeadMount, Refuse: mayRefuse}, openBare)
	if p.monitor != nil {
		if err := p.monitor.CheckStart(); err != nil {
			return capture.Prepared{}, err
		}
	}
	begin := func(parts capture.Parts) (capture.Capture, error) { return p.attach(device, parts) }
	return capture.Prepared{Begin: begin}, nil
}

// checkMountPoint refuses to hide other mounts, and to shut NFS clients out.
func checkMountPoint(s capture.Settings) error {
	table, err := mounts.ReadTable()
	if err != nil {
		return err
	}
	if below := table.Below(s.Dir); len(below) > 0 {
		return format.Errorf(syscall.EBUSY,
			"%s has a mount below it, at %s, which would be hidden; unmount that, or use --force",
			format.Quote(s.Dir), format.Quote(below[0].Point))
	}
	return checkExport(s, table)
}

// checkExport gives an error if the kernel's NFS server exports a mount that audits refusals.
func checkExport(s capture.Settings, table mounts.Table) error {
	if !s.AuditRefusals {
		return nil
	}
	path := bypass.Exported(table, s.Dir)
	if path == "" {
		return nil
	}
	return format.Errorf(syscall.EBUSY, "%s is exported over NFS, and with --audit-refusals all its clients are refused, "+
		"as their groups cannot be known; withdraw the export with 'exportfs -u', or start without that flag",
		format.Quote(path))
}

// prepared is a mount that has passed its checks, and serves nothing yet.
type prepared struct {
	settings capture.Settings
	host     capture.Host
	// bare is the mount point under a mount with --backing, and otherwise nil.
	bare *mounts.Backing
	// monitor is nil if that mount point cannot be examined.
	monitor *bypass.Monitor
}

func newPrepared(s capture.Settings, host capture.Host, cfg bypass.Config, open bareOpener) *prepared {
	p := &prepared{settings: s, host: host}
	if s.Backing != "" {
		bare, err := open(s.Dir)
		if err != nil { // It lies in another volume, or on an unbindable mount.
			return p
		}
		host.OnStop(bare.Close)
		p.bare = bare
	}
	p.monitor = bypass.NewMonitor(cfg)
	return p
}

// attach makes the file system, begins to serve it, and only then puts it on the directory.
func (p *prepared) attach(device *fusedev.Device, parts capture.Parts) (capture.Capture, error) {
	fuse, err := mounts.NewFUSE(device.Fd(), p.fuseOptions(parts))
	if err != nil {
		return nil, err
	}
	fs, err := p.serve(device, parts)
	if err != nil {
		fuse.Close()
		return nil, err
	}
	_ = fuse.SetReadAhead(2 * fusedev.MaxTransfer) // It is only slower without.
	m := &mounted{settings: p.settings, fs: fs, fuse: fuse, monitor: p.monitor}
	err = fuse.Attach(p.settings.Dir)
	if err == nil {
		err = m.keepWatch(p.host)
	}
	if err != nil {
		_ = m.Detach(true) // It may not be attached.
		m.Close()
		return nil, err
	}
	return m, nil
}

func (p *prepared) fuseOptions(parts capture.Parts) mounts.Options {
	opts := mounts.Options{
		Source:             deadmount.Source(p.settings.Name, parts.UUID),
		DefaultPermissions: !p.settings.AuditRefusals,
		Flags:              parts.Backing.Flags,
		MaxRead:            fusedev.MaxRead,
		Context:            p.settings.Context,
	}
	if p.settings.AuditRefusals { // The kernel would open devices for anyone.
		opts.Flags |= mounts.NoDev
	}
	// mount(8) drops the label too, so that one line of fstab serves a machine either way.
	if opts.Context != "" && !kernel.HasSELinux() {
		p.host.Note("--context has no effect, as SELinux is not enabled")
		opts.Context = ""
	}
	return opts
}

func (p *prepared) serve(device *fusedev.Device, parts capture.Parts) (*mount.FS, error) {
	cfg, err := p.fsConfig(parts)
	if err != nil {
		return nil, err
	}
	fs, err := mount.New(device, cfg)
	if err != nil {
		return nil, err
	}
	return fs, fs.Serve()
}

// fsConfig also readies the monitor, which says whether the kernel may cache from the first request on.
func (p *prepared) fsConfig(parts capture.Parts) (cfg mount.Config, err error) {
	cfg = mount.Config{
		Tree:     parts.Tree,
		Log:      parts.Log,
		Filesets: parts.Filesets,
		Journal:  parts.Journal,
		Mutator:  parts.Mutator,
		Undo:     parts.Undo,
		FeedDir:  parts.FeedDir,
		Audit:    p.settings.AuditRefusals,
		Exposed:  p.settings.Backing != "",
		Peers:    parts.Peers,
		Replica:  parts.Peers.IsReplica(),
	}
	if !parts.StateOutside {
		cfg.State, err = parts.Tree.FIDOf(parts.StateFD)
	}
	if err != nil || p.monitor == nil {
		return cfg, err
	}
	if p.bare != nil {
		cfg.Bypassed, err = p.monitor.BeforeAttach(p.bare.Fd, nil, parts.Notify)
	} else {
		cfg.Bypassed, err = p.monitor.BeforeAttach(parts.Backing.Fd, parts.Exposures, parts.Notify)
	}
	return cfg, err
}
