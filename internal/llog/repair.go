package llog

// A repair first saves every file that it will change, then replaces the logs
// one by one, and the catalog last. Each replacement is atomic and leaves a sound
// file, so a repair that was interrupted can be run again.

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

// Loss is a range of addresses, both ends included, that may have held records.
// Where the damage hides how many there were, it errs on the wide side.
type Loss struct{ First, Last Address }

// Report tells what a repair found, and what cannot be saved.
type Report struct {
	Damage []Damage
	// Lost is in order. Some damage, such as a bad bitmap, loses nothing.
	Lost []Loss
	// EndLost is set if no record follows the last loss, so that the newest
	// records may be among the lost.
	EndLost bool
}

// RepairOptions configure Repair.
type RepairOptions struct {
	UUID   UUID
	Verify Verify
	// Keep receives a copy of each file before it is changed: under its own name,
	// or with a number added if Keep has that name with other contents.
	Keep FS
	// Before, if set, is called when there is damage, before anything is written;
	// an error from it ends the repair. Note the loss here: a repair that is run
	// again no longer reports what the interrupted one finished.
	Before func(Report) error
}

// Repair repairs a catalog that nobody has open. Every intact record keeps its
// address, a TypeLost filler stands for each damaged stretch, and no address that
// may have been used is used again. Cancelled records may come back.
func Repair(fsys FS, opts RepairOptions) (Report, error) {
	p, err := planRepair(fsys, opts.UUID, opts.Verify)
	if err != nil {
		return Report{}, err
	}
	if len(p.Damage) == 0 {
		return Report{}, fsys.Sync() // An interrupted repair may have lacked only this.
	}
	if p.foreign {
		return p.Report, format.Errorf(syscall.EINVAL, "the log catalog belongs to another volume, so it is left as it is")
	}
	if opts.Before != nil {
		if err := opts.Before(p.Report); err != nil {
			return p.Report, err
		}
	}
	if err := p.carryOut(fsys, opts); err != nil {
		return p.Report, fmt.Errorf("repair the log: %w", err)
	}
	return p.Report, nil
}

// repairPlan is the damage that a catalog has, and the files to write for it.
type repairPlan struct {
	Report
	logs    []LogID
	rewrite []LogID
	relist  bool  // the catalog is to be written anew
	fresh   LogID // a log to begin, because nobody knows which was the last
	foreign bool  // the catalog is another volume's
}

func planRepair(fsys FS, uuid UUID, verify Verify) (p repairPlan, err error) {
	list, ids, certain, err := findLogs(fsys, uuid)
	if err != nil {
		return p, err
	}
	p.logs = ids
	p.Damage = list.damage
	p.relist = len(list.damage) > 0
	p.foreign = p.relist && list.damage[0].Cause == causeForeign
	previous := LogID(0)
	end := MakeAddress(1, 1)
	for _, id := range ids {
		s, err := p.survey(fsys, id, uuid, verify)
		if err != nil {
			return p, err
		}
		if !certain && id > previous+1 { // Dropped or lost: only the catalog knew.
			p.Lost = append(p.Lost, Loss{First: MakeAddress(previous+1, 1), Last: MakeAddress(id-1, maxIndex)})
		}
		p.Damage = append(p.Damage, s.damage...)
		p.Lost = append(p.Lost, s.lost...)
		p.EndLost = s.endsLost(p.EndLost)
		// A fresh log ends the last one, whose header must then durably tell its length.
		if len(s.damage) > 0 || (!certain && id == ids[len(ids)-1]) {
			p.rewrite = append(p.rewrite, id)
		}
		previous = id
		end = MakeAddress(id, s.end)
	}
	if !certain {
		p.fresh = freshID(previous)
		p.Lost = append(p.Lost, Loss{First: end, Last: MakeAddress(p.fresh, 1)})
		p.EndLost = true
	}
	return p, nil
}

// freshID returns an id beyond every log that can have existed, even if no file is
// left to tell: logs are not begun at 16 a second over a volume's life.
func freshID(highest LogID) LogID {
	return max(highest+1<<16, LogID(max(time.Now().UnixMilli(), 0)*16/1000))
}

func (p *repairPlan) survey(fsys FS, id LogID, uuid UUID, verify Verify) (*survey, error) {
	img, err := readImage(fsys, id, imageLimit)
	if err != nil {
		return nil, err
	}
	return surveyLog(img, uuid, id == p.logs[len(p.logs)-1], extent{}, verify)
}

func (p *repairPlan) carryOut(fsys FS, opts RepairOptions) error {
	changed := slices.Clone(p.rewrite)
	if p.relist {
		changed = append(changed, 0)
	}
	for _, id := range changed {
		img, err := readImage(fsys, id, imageLimit)
		if err == nil && !img.missing {
			err = KeepCopy(opts.Keep, img.name, img.data)
		}
		if err != nil {
			return fmt.Errorf("keep a copy of %s: %w", img.name, err)
		}
	}
	for _, id := range p.rewrite {
		// Surveyed again, so that only one log is in memory at a time.
		s, err := p.survey(fsys, id, opts.UUID, opts.Verify)
		if err == nil {
			err = ReplaceFile(fsys, id.FileName(), s.rebuild(opts.UUID))
		}
		if err != nil {
			return fmt.Errorf("replace %s: %w", id.FileName(), err)
		}
	}
	ids := p.logs
	if p.fresh != 0 {
		s := newSurvey(image{id: p.fresh}, nil)
		s.lose(1)
		if err := ReplaceFile(fsys, p.fresh.FileName(), s.rebuild(opts.UUID)); err != nil {
			return fmt.Errorf("begin log %s: %w", p.fresh.FileName(), err)
		}
		ids = append(ids, p.fresh)
	}
	if !p.relist {
		return nil
	}
	return writeCatalog(fsys, opts.UUID, ids)
}

// KeepCopy saves a file durably, and never over the copy from another repair.
func KeepCopy(keep FS, file string, data []byte) error {
	for n := 0; ; n++ {
		name := file
		if n > 0 {
			name = fmt.Sprintf("%s.%d", file, n)
		}
		there, err := ReadFile(keep, name)
		if errors.Is(err, fs.ErrNotExist) || (err == nil && bytes.Equal(there, data)) {
			return ReplaceFile(keep, name, data)
		}
		if err != nil {
			return err
		}
	}
}
