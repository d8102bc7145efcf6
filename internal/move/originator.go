package move

import (
	"cmp"
	"context"
	"math/rand/v2"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// originator moves files out of the volume, as far as the removal of their names.
type originator struct {
	local   *localVolume
	others  otherVolumes
	settler *settler
}

func (o *originator) move(ctx context.Context, req *rpc.MoveRequest, who format.Caller) (format.Cookie, error) {
	_ = o.local.mount.Flush() // Its writer's close may be queued. The volume's status tells of a full log.
	f, place, err := o.local.tree.Resolve(string(req.GetSource()))
	if err != nil {
		return 0, err
	}
	if err := cmp.Or(o.mayLeave(&f, place), format.CheckName("volume", req.GetVolume())); err != nil {
		return 0, err
	}
	to, err := o.others.dial(req.GetVolume())
	if err != nil {
		return 0, err
	}
	defer to.close()
	there, err := to.probe(ctx, &rpc.ProbeRequest{Destination: req.GetDestination(), NoReplace: req.GetNoReplace()})
	if err != nil {
		return 0, err
	}
	if there.GetUuid() == o.local.uuid {
		return 0, format.Errorf(syscall.EINVAL, "volume %s is this one, or a copy of it", format.Quote(req.GetVolume()))
	}
	r := &record{Entry: format.Entry{
		Type:      format.TypeRename,
		Event:     begun,
		Cookie:    format.Cookie(1 + rand.Uint64N(1<<62)),
		Caller:    who,
		FID:       f.FID,
		Mode:      f.Mode,
		Path:      string(req.GetDestination()),
		Parent:    there.GetDir().Value(),
		OldPath:   place.Path,
		OldParent: place.Parent(),
		Subject:   there.GetUuid(),
		Reason:    req.GetVolume(),
	}}
	if !req.GetNoReplace() {
		r.Flags = mayReplace
	}
	if err := o.local.log.Originate(r); err != nil {
		return 0, err
	}
	journal.AwaitFileClock(f.Changed()) // Any change from here on then shows in its ctime.
	failure := sendFile(ctx, o.local.tree, &f, to, r.Cookie)
	if failure == nil {
		failure = o.local.exclusively(place.Link(), nil, func(mount restore.Mount) error { return o.leave(mount, r, &f) })
	}
	unsettled := o.settler.settle(to, r)
	return r.Cookie, cmp.Or(failure, unsettled)
}

func (o *originator) mayLeave(f *tree.File, place tree.Place) error {
	if f.IsDir() {
		return format.Errorf(syscall.EISDIR, "%s is a directory", format.Quote(place.Path))
	}
	if o.local.mount.IsOpenForWriting(f.FID) {
		return format.Errorf(syscall.EBUSY, "%s is open for writing", format.Quote(place.Path))
	}
	return o.local.mayName(place, f)
}

// leave removes the source's name, if its file is still the one that was copied. r.Event says
// afterwards whether it has.
func (o *originator) leave(mount restore.Mount, r *record, copied *tree.File) error {
	link := sourceOf(&r.Entry)
	f, statErr := o.local.tree.StatLink(link)
	place, placeErr := o.local.tree.PlaceOfLink(link)
	unchanged := statErr == nil && placeErr == nil && f.FID == copied.FID && f.Ctim == copied.Ctim
	if !unchanged {
		return format.Errorf(syscall.EBUSY, "%s was changed while it was being copied, and stays", format.Quote(r.OldPath))
	}
	if err := o.mayLeave(&f, place); err != nil {
		return err
	}
	r.Event = decided
	r.OldPath = place.Path
	err := o.local.log.Originate(r)
	if err == nil {
		name := journal.Name{Place: place, Before: &f, Loses: true}
		err = o.local.cross(departure(r, &f, place), name, func(dirFD int) error {
			return unix.Unlinkat(dirFD, link.Name, 0)
		})
	}
	if err != nil {
		r.Event = begun
		_ = o.local.log.Originate(r) // If the log takes no more, the next start comes to the same conclusion.
		return withPath(place, err)
	}
	mount.Moved(&f, link, tree.Link{})
	return nil
}

// departure returns the event of a file that leaves this place.
func departure(r *record, f *tree.File, place tree.Place) *changelog.Crossing {
	ev := &changelog.Event{Entry: format.Entry{Type: format.TypeRename, Cookie: r.Cookie, Caller: r.Caller, Path: r.Path}}
	f.Describe(&ev.Entry)
	ev.SetOldPlace(place)
	if f.Nlink == 1 {
		ev.Flags = format.FlagLastLink
	}
	return &changelog.Crossing{Event: ev}
}
