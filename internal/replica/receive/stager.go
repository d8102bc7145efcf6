package receive

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// stager writes what arrives to the stage: new files whole, and patches for those in the tree.
type stager struct {
	stage    *restore.Stage
	progress *wire.Progress
	pathOf   func(*offeredFile) string
	flusher  flusher

	added []store.Pair // the new files that are whole
	// The chunks of one file come together. current is that file, and nil between two.
	current *offeredFile
	file    *os.File // current's, if it is new
}

func newStager(cfg Config, stage *restore.Stage, pathOf func(*offeredFile) string) *stager {
	return &stager{stage: stage, progress: cfg.Progress, pathOf: pathOf, flusher: flusher{tree: cfg.Tree}}
}

func (s *stager) close() {
	_ = s.flusher.wait() // A batch that is applied has had the error already.
	if s.file != nil {
		s.file.Close()
	}
	s.stage.Close()
}

// createEmpty stages a new file for which no data will come.
func (s *stager) createEmpty(f *offeredFile) error {
	file, err := s.stage.Make(f.stageName(), &f.target.Spec)
	if err != nil {
		return s.explain(f, err)
	}
	return s.finish(f, file)
}

// write stages a chunk of f, which is nil if the chunk names no file of the batch.
func (s *stager) write(f *offeredFile, chunk *rpc.PeerMessage_Chunk) error {
	run, ok := s.checkChunk(f, chunk)
	if !ok {
		return wire.Violation("data is for no file that was wanted, or beyond its end")
	}
	if s.current == nil && !f.inTree {
		file, err := s.openNew(f)
		if err != nil {
			return s.explain(f, err)
		}
		s.file = file
	}
	s.current = f
	if err := s.writeRun(f, run); err != nil {
		return s.explain(f, err)
	}
	s.flusher.note(len(run.Data))
	s.progress.BytesDone.Add(uint64(len(run.Data)))
	if !chunk.GetLast() {
		return nil
	}
	s.progress.FilesDone.Add(1)
	file := s.file
	f.wanted = false
	s.current = nil
	s.file = nil
	if f.inTree {
		return nil
	}
	return s.finish(f, file)
}

// checkChunk returns a chunk's data or hole, and whether that is expected now and lies within the file.
func (s *stager) checkChunk(f *offeredFile, chunk *rpc.PeerMessage_Chunk) (run snapshot.Run, ok bool) {
	interrupts := s.current != nil && s.current != f
	if f == nil || !f.wanted || interrupts {
		return run, false
	}
	length := chunk.GetHole()
	if data := chunk.GetData(); len(data) > 0 {
		run.Data = data
		length = int64(len(data))
	}
	start := chunk.GetOffset()
	if start < 0 || length < 0 || length > f.target.Size-start {
		return run, false
	}
	run.Range = journal.Range{Start: start, End: start + length}
	return run, true
}

func (s *stager) openNew(f *offeredFile) (*os.File, error) {
	if !f.resume {
		return s.stage.Make(f.stageName(), &f.target.Spec)
	}
	if file := s.stage.Left(f.stageName()); file != nil {
		return file, nil
	}
	return nil, syscall.ENOENT
}

func (s *stager) writeRun(f *offeredFile, run snapshot.Run) error {
	if run.Start == run.End {
		return nil
	}
	if f.inTree {
		patch, err := s.stage.Put(run)
		f.target.Patches = append(f.target.Patches, patch)
		return err
	}
	if run.Data == nil {
		return tree.Punch(int(s.file.Fd()), run.Start, run.End-run.Start)
	}
	_, err := s.file.WriteAt(run.Data, run.Start)
	return err
}

// finish gives a new file its attributes, and closes it.
func (s *stager) finish(f *offeredFile, file *os.File) error {
	local, err := s.stage.Finish(f.stageName(), file, &f.target.Spec)
	if err != nil {
		return s.explain(f, err)
	}
	f.local = local
	s.added = append(s.added, store.Pair{Theirs: format.FID(f.id), Ours: local})
	return nil
}

// explain makes an error name the file as users know it, and not as the stage does.
func (s *stager) explain(f *offeredFile, err error) error {
	if failed, ok := errors.AsType[*os.PathError](err); ok {
		err = failed.Err
	}
	return fmt.Errorf("cannot store %s: %w", format.Quote(s.pathOf(f)), err)
}
