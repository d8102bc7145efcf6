package command

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/backoff"
	"github.com/llfeed/llfeed/internal/sink"
)

const longestRetryDelay = 5 * time.Minute

// worker does tasks during one session. Several goroutines use it at once.
type worker struct {
	opts    *Options
	source  sink.Source
	program string
	state   State
	memory  *memory
	session *sink.Session
	waits   context.Context // ends with the session; that stops no command
}

// target is a task's file as it is now.
type target struct {
	path   string
	exists bool
	sink.Attributes
}

// do tries a task until it succeeds or is set aside. Its job stays taken meanwhile,
// which keeps the order, and keeps a command that always fails from racing through the feed.
func (w *worker) do(ctx context.Context, t *task) outcome {
	pauses := backoff.Doubling{First: w.opts.RetryDelay, Longest: longestRetryDelay}
	for attempt := 1; ; attempt++ {
		found, err := w.attempt(ctx, t, attempt)
		switch {
		case err == nil:
			return outcome{task: t, found: found}
		case w.waits.Err() != nil || errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED):
			return outcome{task: t, err: err} // The entry is not to blame.
		}
		what := fmt.Sprintf("entry %d, %v %s: %v", t.entry.Seq, t.entry.Type, format.Quote(t.entry.Path), err)
		if attempt > w.opts.Retries {
			record, err := w.state.add(t, attempt, err)
			if err == nil {
				w.source.Notef("%s; set aside in %s", what, format.Quote(record))
			}
			return outcome{task: t, record: record, err: err}
		}
		w.source.Notef("%s; retry %d of %d in %v", what, attempt, w.opts.Retries, pauses.After(attempt))
		if err := pauses.Wait(w.waits, attempt); err != nil {
			return outcome{task: t, err: err}
		}
	}
}

// attempt tries a task once. For a directory it returns the tasks of what is in it.
func (w *worker) attempt(ctx context.Context, t *task, attempt int) ([]*task, error) {
	if t.unlessListed && !w.memory.claim(t.arrival, &t.entry) {
		return nil, nil
	}
	t.unlessListed = false // It keeps its claim if it is tried again.
	if attempt == 1 && t.entry.Stat.Valid && w.memory.isEcho(&t.entry) {
		return nil, nil
	}
	file, err := w.locate(ctx, &t.entry)
	if err != nil {
		return nil, err
	}
	if attempt == 1 && !t.entry.Stat.Valid { // The file as it is now has to stand for what the entry lacks.
		e := t.entry
		e.Mode = file.Mode
		e.Stat = file.Stat
		if w.memory.isEcho(&e) {
			return nil, nil
		}
	}
	switch kind := file.Mode & syscall.S_IFMT; {
	case !t.finished || kind == syscall.S_IFREG:
		return nil, w.run(ctx, t, &file, attempt)
	case kind == syscall.S_IFDIR:
		return w.list(ctx, t, file.path)
	}
	return nil, w.noteListing(ctx, t, nil) // A directory may have been emptied and removed.
}

// noteListing tells the task's arrival what has been found, and by when.
func (w *worker) noteListing(ctx context.Context, t *task, children []sink.Child) error {
	if !t.lists() {
		return nil
	}
	feed, err := w.session.Client.FeedInfo(ctx, w.source.Feed)
	if err != nil && !errors.Is(err, syscall.ENOENT) { // A feed that is gone has no renames to come.
		return err
	}
	w.memory.listed(t.arrival, children, feed.LastSeq)
	return nil
}

// locate finds an entry's file, by the entry's own name for it if that still holds.
func (w *worker) locate(ctx context.Context, e *format.Entry) (target, error) {
	file := target{path: e.Path}
	if e.Type == format.TypeUnlink || e.Type == format.TypeAdmin || e.Result != 0 {
		return file, nil // These are about the name.
	}
	client := w.session.Client
	fid, err := client.PathToFID(ctx, e.Path)
	mayAsk := !errors.Is(err, syscall.EPERM)
	if e.FID.IsZero() || !mayAsk {
		return locateByPath(e)
	}
	guess := e.Path
	if err != nil || fid != e.FID {
		guess, err = client.FIDToPath(ctx, e.FID)
	}
	if err == nil {
		guess, file.Attributes, err = w.session.Locate(ctx, e.FID, guess)
	}
	if errors.Is(err, syscall.ENOENT) {
		return target{path: e.Path}, nil
	}
	file.path = guess
	file.exists = true
	return file, err
}

// locateByPath is all that someone who only owns the feed can do.
func locateByPath(e *format.Entry) (target, error) {
	a, err := sink.Lstat(e.Path)
	switch {
	case err == nil && (a.Inode == e.FID.Seq || e.FID.IsZero()):
		return target{path: e.Path, exists: true, Attributes: a}, nil
	case err != nil && !errors.Is(err, syscall.ENOENT):
		return target{}, err
	case e.FID.IsZero():
		return target{path: e.Path}, nil
	}
	return target{}, format.Errorf(syscall.EPERM,
		"it was renamed or deleted, and only root and the volume's --admin-group can find out which")
}

// list returns the tasks for the files and subdirectories of a directory that came in.
func (w *worker) list(ctx context.Context, t *task, path string) (found []*task, err error) {
	scope := t.scope
	if scope == nil {
		if scope, err = w.session.Scope(ctx); err != nil && !errors.Is(err, syscall.EPERM) {
			return nil, err
		}
	}
	children, err := w.session.List(ctx, sink.Listing{FID: t.entry.FID, Path: path, Scope: scope})
	if err != nil && !errors.Is(err, syscall.ENOENT) {
		return nil, err
	}
	for i := range children {
		c := &children[i]
		if !w.state.holds(c.Path) && t.needsTaskFor(c) {
			found = append(found, t.below(c, scope))
		}
	}
	return found, w.noteListing(ctx, t, children)
}

// run runs the command, and notes which entries can be its own doing.
func (w *worker) run(ctx context.Context, t *task, file *target, attempt int) error {
	run := w.memory.beginRun(t.entry.FID, file)
	started := func(pid int) { w.memory.started(run, pid) }
	failure := w.execute(ctx, w.opts.arguments(file.path), w.environment(&t.entry, file, attempt), started)

	// The server answers once it has recorded the closing of the command's files.
	ask, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopGrace)
	defer cancel()
	feed, err := w.session.Client.FeedInfo(ask, w.source.Feed)
	if err == nil {
		w.memory.endRun(run, feed.LastSeq)
	}
	if failure != nil && errors.Is(err, syscall.ENOTCONN) {
		return err // The command may have failed for want of the volume.
	}
	return failure
}
