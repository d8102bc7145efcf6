package replica

import (
	"maps"
	"slices"

	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo"
)

func (o *outgoing) sendContent(w *want) error {
	content, err := o.selection.view.Open(w.fid)
	if err != nil {
		return err
	}
	defer content.Close()
	switch change := o.selection.changes.Files[w.fid]; {
	case w.what == rpc.PeerMessage_Want_WHOLE:
		err = o.sendRange(w, content, undo.Range{End: w.size})
	case w.what == rpc.PeerMessage_Want_DIFFERENCES:
		err = o.sendDifferences(w, content)
	case change != nil:
		for _, r := range change.Data(w.size) {
			err = firstOr(err, func() error { return o.sendRange(w, content, r) })
		}
	}
	if err != nil {
		return err
	}
	o.progress.filesDone.Add(1)
	if n := len(o.data.Chunks); n > 0 && idOf(o.data.Chunks[n-1].GetId()) == w.id {
		o.data.Chunks[n-1].Last = true
	} else {
		o.addChunk(&rpc.PeerMessage_Chunk{Id: w.id.message(), Last: true})
	}
	return o.flushIfFull()
}

// sendRange reads a block at a time, and passes over long holes.
func (o *outgoing) sendRange(w *want, content *undo.Content, r undo.Range) (err error) {
	for r.Start < r.End {
		next := r.Start
		if r.End-r.Start > blockSize {
			if next, err = content.NextData(r.Start); err != nil {
				return err
			}
		}
		if next > r.Start {
			next = min(next, r.End)
			o.addRun(w, undo.Run{Range: undo.Range{Start: r.Start, End: next}})
		} else {
			next = min(r.Start+blockSize, r.End)
			err = o.sendBlock(w, content, undo.Range{Start: r.Start, End: next}, nil)
		}
		if r.Start = next; err != nil {
			return err
		}
	}
	return nil
}

// sendDifferences looks at the blocks in which either side has data.
func (o *outgoing) sendDifferences(w *want, content *undo.Content) error {
	theirs := slices.Sorted(maps.Keys(w.sums))
	for offset := int64(0); offset < w.size; offset += blockSize {
		next, err := content.NextData(offset)
		if err != nil {
			return err
		}
		if i, _ := slices.BinarySearch(theirs, offset/blockSize); i < len(theirs) {
			next = min(next, theirs[i]*blockSize)
		}
		if next >= w.size {
			break
		}
		offset = next - next%blockSize
		sum := w.sums[offset/blockSize]
		if err := o.sendBlock(w, content, undo.Range{Start: offset, End: min(offset+blockSize, w.size)}, &sum); err != nil {
			return err
		}
	}
	return nil
}

// sendBlock sends up to blockSize bytes, unless they have a sum.
func (o *outgoing) sendBlock(w *want, content *undo.Content, r undo.Range, unless *digest) error {
	if err := firstOr(o.ctx.Err(), o.flushIfFull); err != nil {
		return err
	}
	length := int(r.End - r.Start)
	if cap(o.buf)-len(o.buf) < length { // Chunks keep the old one.
		o.buf = make([]byte, 0, min(max(4*cap(o.buf), length), messageSize+blockSize))
	}
	buf := o.buf[len(o.buf) : len(o.buf)+length]
	runs, err := content.Read(r.Start, buf)
	if err != nil || (unless != nil && sumOf(buf) == *unless) {
		return err
	}
	o.buf = o.buf[:len(o.buf)+length]
	for _, run := range runs {
		o.addRun(w, run)
	}
	return nil
}

func (o *outgoing) addRun(w *want, run undo.Run) {
	switch {
	case run.Data != nil:
		o.progress.bytesDone.Add(uint64(len(run.Data)))
		o.addChunk(&rpc.PeerMessage_Chunk{Id: w.id.message(), Offset: run.Start, Data: run.Data})
	case w.what != rpc.PeerMessage_Want_WHOLE:
		o.addChunk(&rpc.PeerMessage_Chunk{Id: w.id.message(), Offset: run.Start, Hole: run.End - run.Start})
	}
}

func (o *outgoing) addChunk(chunk *rpc.PeerMessage_Chunk) {
	o.data.Chunks, o.size = append(o.data.Chunks, chunk), o.size+itemSize+len(chunk.GetData())
}

func (o *outgoing) flushIfFull() error {
	if max(o.size, len(o.buf)) < messageSize {
		return nil
	}
	return o.flushData(false)
}

func (o *outgoing) flushData(last bool) error {
	data := o.data
	data.Last, o.data, o.size, o.buf = last, &rpc.PeerMessage_Data{}, 0, o.buf[:0]
	return o.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Data_{Data: data}})
}
