package changelog

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// backlinks is how many files' last entries are remembered.
const backlinks = 8192

// writer is a batch of records in the making, with what it will have changed.
// It is guarded by the log's mu, and empty whenever that is free.
type writer struct {
	batch   llog.Batch
	targets []target
	touched []*Consumer
	opened  []opening
	settled []Intent
	entries []written
	notices []string
	now     format.Time

	previous [backlinks]struct {
		fid     format.FID
		address llog.Address
	}
}

type opening struct {
	index  int
	intent *Intent
}

type written struct {
	index int
	fid   format.FID
	typ   format.Type
}

// time reads the clock once for a batch.
func (w *writer) time() format.Time {
	if w.now == 0 {
		w.now = format.Now()
	}
	return w.now
}

func (w *writer) addIntent(targets []target, e *format.Entry, intent *Intent) {
	w.opened = append(w.opened, opening{w.batch.Len(), intent})
	w.batch.Add(recIntent, func(b []byte) []byte { return appendEvent(b, 0, 0, targets, e) })
}

func (w *writer) addSettled(intent Intent) {
	if intent != 0 {
		w.settled = append(w.settled, intent)
		w.batch.Add(recSettled, func(b []byte) []byte { return appendWords(b, uint64(intent)) })
	}
}

// backlink returns the previous entry about a file, in the form that records hold.
func (w *writer) backlink(fid format.FID) llog.Address {
	if fid.IsZero() {
		return 0
	}
	for i := len(w.entries) - 1; i >= max(0, len(w.entries)-4); i-- {
		if w.entries[i].fid == fid {
			return llog.Address(w.batch.Len() - w.entries[i].index)
		}
	}
	if slot := &w.previous[fid.Seq%backlinks]; slot.fid == fid {
		return slot.address
	}
	return 0
}

// addEntry numbers an entry for its targets and adds it to the batch. It may reuse targets.
func (l *Log) addEntry(targets []target, e *format.Entry, settles Intent) {
	w := &l.writer
	l.scans.follow(e)
	similar := similarityOf(e)
	targets = slices.DeleteFunc(l.shareAmongUsers(targets, e), func(t target) bool {
		return t.consumer.Policy.RateLimit && similar.valid && t.consumer.last == similar
	})
	if len(targets) == 0 {
		w.addSettled(settles)
		return
	}
	if e.Time == 0 {
		e.Time = w.time()
	}
	e.Epoch = l.epochs.join(e)
	var overflowing []*Consumer
	for i := range targets {
		c := targets[i].consumer
		if !c.touched {
			c.saved, c.touched, w.touched = c.state, true, append(w.touched, c)
		}
		targets[i].seq, c.last = c.pos.Last+1, similar
		c.pos.add(targets[i].seq, e, l.epochs.end)
		if limit := c.Policy.AbortSize; limit > 0 && !c.reader && !c.pos.Aborted && c.pos.counted() > limit {
			overflowing = append(overflowing, c)
		}
	}
	previous := w.backlink(e.FID)
	w.entries = append(w.entries, written{w.batch.Len(), e.FID, e.Type})
	if settles != 0 {
		w.settled = append(w.settled, settles)
	}
	w.batch.Add(recEntry, func(b []byte) []byte { return appendEvent(b, settles, previous, targets, e) })
	l.noteNames(e)
	for _, c := range overflowing {
		l.addAbort(c, abortSizeReason(c))
	}
}

// noteNames keeps the hints in step with an entry.
func (l *Log) noteNames(e *format.Entry) {
	if e.Result != 0 {
		return
	}
	hints, link := &l.cfg.Tree.Hints, tree.Link{Parent: e.Parent, Name: tree.Base(e.Path)}
	old := tree.Link{Parent: e.OldParent, Name: tree.Base(e.OldPath)}
	exchange := e.Flags&format.FlagExchange != 0
	if e.Type == format.TypeRename {
		if exchange {
			hints.Add(e.Other, old)
		}
		if !e.Other.IsZero() {
			hints.Remove(e.Other, link)
		}
	}
	switch {
	case e.IsDir():
	case e.Type == format.TypeRename:
		hints.Remove(e.FID, old)
		hints.Add(e.FID, link)
	case e.Type == format.TypeUnlink:
		hints.Remove(e.FID, link)
	case e.Type == format.TypeCreate, e.Type == format.TypeLink, e.Flags&format.FlagRescan != 0:
		hints.Add(e.FID, link)
	}
}

// write appends what build adds to the batch, all of it or none.
func (l *Log) write(need llog.Need, build func()) error {
	l.mu.Lock()
	w := &l.writer
	w.now = 0
	build()
	var first llog.Address
	var err error
	if w.batch.Len() > 0 {
		first, err = l.append(need)
	}
	var notices []string
	if err == nil {
		l.account(first)
		notices = w.notices
	}
	for _, c := range w.touched {
		if c.touched = false; err != nil {
			c.state = c.saved
		} else if c.pos.Aborted != c.saved.pos.Aborted || c.pos.Rescanning != c.saved.pos.Rescanning {
			l.updateWanted()
			l.scans.announce()
		}
	}
	w.touched, w.opened, w.settled, w.entries, w.notices = w.touched[:0], w.opened[:0], w.settled[:0], w.entries[:0], nil
	l.mu.Unlock()
	for _, text := range notices {
		l.cfg.Notify(text)
	}
	return err
}

// account applies a batch that was appended at first.
func (l *Log) account(first llog.Address) {
	w := &l.writer
	for _, intent := range w.settled {
		delete(l.intents, intent)
	}
	for _, o := range w.opened {
		*o.intent = Intent(first) + Intent(o.index)
		l.intents[*o.intent] = struct{}{}
	}
	for _, e := range w.entries {
		slot := &w.previous[e.fid.Seq%backlinks]
		slot.fid, slot.address = e.fid, first+llog.Address(e.index)
		l.stats.Entries[e.typ]++
	}
	if first != 0 {
		l.epochs.note(len(w.entries), slices.ContainsFunc(w.touched, func(c *Consumer) bool { return c.reader }))
		l.space.due.raise()
	}
}

// append writes the batch and empties it.
func (l *Log) append(need llog.Need) (llog.Address, error) {
	batch := &l.writer.batch
	defer batch.Reset()
	first, err := l.catalog.Append(batch, need)
	l.noteHolding()
	if err != nil {
		if !llog.IsFull(err) {
			err = l.fail(err)
		}
		return 0, err
	}
	if first.Log() != l.epochs.end.Log() {
		l.space.hurry.raise()
	}
	l.epochs.end = first + llog.Address(batch.Len())
	l.epochs.sinceCheckpoint += batch.Len()
	return first, nil
}

// appendOne appends a record of the log's own bookkeeping. It needs mu.
func (l *Log) appendOne(t llog.Type, appendBody func([]byte) []byte) (llog.Address, error) {
	l.writer.batch.Add(t, appendBody)
	return l.append(llog.NeedVital)
}
