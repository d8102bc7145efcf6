package changelog

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
)

// backlinkSlots is how many files' last entries are remembered.
const backlinkSlots = 8192

// writer builds batches of records, and appends each whole or not at all. Its methods whose
// names begin with "add" are for the function that write calls.
type writer struct {
	mu         *logMutex
	appender   *appender
	consumers  *consumerSet
	epochs     *epochs
	pins       *pins
	rescans    *rescanState
	tree       *tree.Tree
	horizon    *horizon
	reclaiming schedule
	notify     func(text string)

	// These are guarded by mu.
	batch         batch // empty whenever mu is free
	entriesByType [format.TypeAdmin + 1]uint64
	aborts        uint64
	latestEntries [backlinkSlots]latestEntry // by inode number
}

// latestEntry says where a file's latest entry is.
type latestEntry struct {
	fid     format.FID
	address llog.Address
}

// batch is records in the making, with what they will have changed once they are appended.
type batch struct {
	records   llog.Batch
	consumers []*Consumer // those that have entries in it
	intents   []batchIntent
	settled   []Intent
	entries   []batchEntry
	notices   []string
	now       format.Time // 0 until it is needed
}

// batchIntent is an intent whose address is not known yet.
type batchIntent struct {
	index  int     // among the batch's records
	result *Intent // receives the address
}

type batchEntry struct {
	index int // among the batch's records
	fid   format.FID
	typ   format.Type
}

// time reads the clock once for a batch.
func (b *batch) time() format.Time {
	if b.now == 0 {
		b.now = format.Now()
	}
	return b.now
}

// include saves a consumer's state before the batch first changes it.
func (b *batch) include(c *Consumer) {
	if !c.inBatch {
		c.inBatch = true
		c.saved = savedState{pos: c.pos, latest: c.latest}
		b.consumers = append(b.consumers, c)
	}
}

// takeBack restores the consumers after the batch has failed.
func (b *batch) takeBack() {
	for _, c := range b.consumers {
		c.pos = c.saved.pos
		c.latest = c.saved.latest
	}
}

// reset readies the batch for its next use, and keeps its memory.
func (b *batch) reset() {
	for _, c := range b.consumers {
		c.inBatch = false
	}
	b.consumers = b.consumers[:0]
	b.intents = b.intents[:0]
	b.settled = b.settled[:0]
	b.entries = b.entries[:0]
	b.notices = nil
	b.now = 0
}

// write appends what build adds to the batch, all of it or none. It holds mu meanwhile.
func (w *writer) write(need llog.Need, build func()) error {
	w.mu.Lock()
	build()
	notices, err := w.appendBatch(need)
	w.batch.reset()
	w.mu.Unlock()
	for _, text := range notices {
		w.notify(text)
	}
	return err
}

func (w *writer) appendBatch(need llog.Need) (notices []string, err error) {
	b := &w.batch
	if b.records.Len() == 0 {
		return b.notices, nil
	}
	first, err := w.appender.append(&b.records, need)
	if err != nil {
		b.takeBack()
		return nil, err
	}
	w.account(first)
	return b.notices, nil
}

// account applies a batch that was appended at first.
func (w *writer) account(first llog.Address) {
	b := &w.batch
	for _, intent := range b.settled {
		delete(w.pins.intents, intent)
	}
	for _, intent := range b.intents {
		*intent.result = Intent(first) + Intent(intent.index)
		w.pins.intents[*intent.result] = struct{}{}
	}
	for _, e := range b.entries {
		w.latestEntries[e.fid.Seq%backlinkSlots] = latestEntry{fid: e.fid, address: first + llog.Address(e.index)}
		w.entriesByType[e.typ]++
	}
	var awaited, changed bool
	for _, c := range b.consumers {
		awaited = awaited || c.attached
		changed = changed || c.pos.Aborted != c.saved.pos.Aborted || c.pos.Rescanning != c.saved.pos.Rescanning
	}
	if changed {
		w.consumers.summarise()
		w.rescans.announce()
	}
	w.epochs.scheduleCommit(len(b.entries), awaited)
	w.reclaiming.due.raise()
}

// addIntent adds an intent. result receives it once the batch is appended.
func (w *writer) addIntent(targets []target, e *format.Entry, result *Intent) {
	b := &w.batch
	e.Time = b.time()
	b.intents = append(b.intents, batchIntent{index: b.records.Len(), result: result})
	b.records.Add(recIntent, func(body []byte) []byte { return appendEvent(body, 0, 0, targets, e) })
}

// addSettled settles an intent that leaves no entry, unless it is 0.
func (w *writer) addSettled(intent Intent) {
	if intent == 0 {
		return
	}
	b := &w.batch
	b.settled = append(b.settled, intent)
	b.records.Add(recSettled, func(body []byte) []byte { return appendWords(body, uint64(intent)) })
}

// addEntry numbers an entry for its targets and adds it, and settles an intent unless that is 0.
// It may overwrite targets.
func (w *writer) addEntry(targets []target, e *format.Entry, settles Intent) {
	lockorder.AssertHeld[lockorder.Log]()
	w.rescans.noteRename(e)
	targets, followerWaits := w.consumers.shareAmongUsers(targets, e)
	if followerWaits {
		w.epochs.commits.hurry.raise()
	}
	similar := similarityOf(e)
	targets = slices.DeleteFunc(targets, func(t target) bool { return t.consumer.dropsAsRepeat(&similar) })
	if len(targets) == 0 {
		w.addSettled(settles)
		return
	}

	b := &w.batch
	if e.Time == 0 {
		e.Time = b.time()
	}
	e.Epoch = w.epochs.join(e)
	var overflowing []*Consumer
	for i := range targets {
		c := targets[i].consumer
		b.include(c)
		targets[i].seq = c.pos.Last + 1
		c.pos.add(targets[i].seq, e, w.appender.end)
		c.latest = similar
		if c.overflows() {
			overflowing = append(overflowing, c)
		}
	}

	previous := w.backlink(e.FID)
	b.entries = append(b.entries, batchEntry{index: b.records.Len(), fid: e.FID, typ: e.Type})
	if settles != 0 {
		b.settled = append(b.settled, settles)
	}
	b.records.Add(recEntry, func(body []byte) []byte { return appendEvent(body, settles, previous, targets, e) })
	updateHints(&w.tree.Hints, e)
	for _, c := range overflowing {
		w.addAbort(c, abortSizeReason(c))
	}
}

// addFor adds an entry for one consumer, whatever its mask.
func (w *writer) addFor(c *Consumer, e *format.Entry) {
	w.addEntry([]target{{consumer: c, id: c.ID}}, e, 0)
}

// adminEntry returns an entry that tells a consumer something about itself.
func (w *writer) adminEntry(c *Consumer, event format.Event) *format.Entry {
	return &format.Entry{
		Type: format.TypeAdmin, Event: event, Subject: c.Name, Caller: format.UnknownCaller(),
		Path: w.tree.Dir, FID: w.tree.Root,
	}
}

// backlink returns the previous entry about a file in the form that records hold, or 0 if
// that is not remembered.
func (w *writer) backlink(fid format.FID) llog.Address {
	const lookBack = 4 // The entries of one operation lie together.
	if fid.IsZero() {
		return 0
	}
	b := &w.batch
	for i := len(b.entries) - 1; i >= max(0, len(b.entries)-lookBack); i-- {
		if b.entries[i].fid == fid {
			return llog.Address(b.records.Len() - b.entries[i].index)
		}
	}
	if latest := &w.latestEntries[fid.Seq%backlinkSlots]; latest.fid == fid {
		return latest.address
	}
	return 0
}

// updateHints tells the hints of the names that an entry gives and takes away.
func updateHints(hints *tree.Hints, e *format.Entry) {
	if e.Result != 0 {
		return
	}
	link := linkOf(e)
	old := oldLinkOf(e)
	if e.Type == format.TypeRename {
		if e.Flags&format.FlagExchange != 0 {
			hints.Add(e.Other, old)
		}
		if !e.Other.IsZero() {
			hints.Remove(e.Other, link)
		}
	}
	if e.IsDir() {
		return
	}
	switch {
	case e.Type == format.TypeRename:
		hints.Remove(e.FID, old)
		hints.Add(e.FID, link)
	case e.Type == format.TypeUnlink:
		hints.Remove(e.FID, link)
	case e.Type == format.TypeCreate, e.Type == format.TypeLink, e.Flags&format.FlagRescan != 0:
		hints.Add(e.FID, link)
	}
}

// linkOf returns the name that an entry is about.
func linkOf(e *format.Entry) tree.Link { return tree.Link{Parent: e.Parent, Name: tree.Base(e.Path)} }

// oldLinkOf returns the name that a renamed file had.
func oldLinkOf(e *format.Entry) tree.Link {
	return tree.Link{Parent: e.OldParent, Name: tree.Base(e.OldPath)}
}
