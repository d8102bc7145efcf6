package send

import (
	"context"
	"maps"
	"slices"

	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// contentWriter sends the bytes and holes of the files that are wanted.
type contentWriter struct {
	ctx      context.Context
	stream   wire.Stream
	progress *wire.Progress
	view     *snapshot.View
	changes  *snapshot.Changes

	message *rpc.PeerMessage_Data // being filled
	size    int                   // of message
	buf     []byte                // what the chunks of message point into
}

func newContentWriter(ctx context.Context, cfg Config) *contentWriter {
	return &contentWriter{
		ctx:      ctx,
		stream:   cfg.Stream,
		progress: cfg.Progress,
		view:     cfg.Scope.View,
		changes:  cfg.Changes,
		message:  &rpc.PeerMessage_Data{},
	}
}

// sendFile sends what is wanted of one file, and marks the last of its chunks.
func (c *contentWriter) sendFile(w *want) error {
	content, err := c.view.Open(w.fid)
	if err != nil {
		return err
	}
	defer content.Close()
	switch w.what {
	case rpc.PeerMessage_Want_WHOLE:
		err = c.sendRange(w, content, journal.Range{End: w.size})
	case rpc.PeerMessage_Want_DIFFERENCES:
		err = c.sendDifferences(w, content)
	default:
		err = c.sendChanges(w, content)
	}
	if err != nil {
		return err
	}
	c.progress.FilesDone.Add(1)
	chunks := c.message.Chunks
	if n := len(chunks); n > 0 && wire.IDOf(chunks[n-1].GetId()) == w.id {
		chunks[n-1].Last = true
	} else {
		c.addChunk(&rpc.PeerMessage_Chunk{Id: w.id.Message(), Last: true})
	}
	return c.flushIfFull()
}

// sendChanges sends the ranges that the log shows to have been written.
func (c *contentWriter) sendChanges(w *want, content *snapshot.Content) error {
	change := c.changes.Files[w.fid]
	if change == nil {
		return nil
	}
	for _, r := range change.Data(w.size) {
		if err := c.sendRange(w, content, r); err != nil {
			return err
		}
	}
	return nil
}

// sendRange reads a block at a time, and passes over long holes.
func (c *contentWriter) sendRange(w *want, content *snapshot.Content, r journal.Range) error {
	for r.Start < r.End {
		if r.End-r.Start > wire.BlockSize {
			data, err := content.NextData(r.Start)
			if err != nil {
				return err
			}
			if data > r.Start {
				hole := journal.Range{Start: r.Start, End: min(data, r.End)}
				c.addRun(w, snapshot.Run{Range: hole})
				r.Start = hole.End
				continue
			}
		}
		block := journal.Range{Start: r.Start, End: min(r.Start+wire.BlockSize, r.End)}
		if err := c.sendBlock(w, content, block, nil); err != nil {
			return err
		}
		r.Start = block.End
	}
	return nil
}

// sendDifferences sends the blocks whose sums differ. It looks only at those in which either side has data.
func (c *contentWriter) sendDifferences(w *want, content *snapshot.Content) error {
	theirBlocks := slices.Sorted(maps.Keys(w.sums))
	for offset := int64(0); offset < w.size; offset += wire.BlockSize {
		data, err := content.NextData(offset)
		if err != nil {
			return err
		}
		if i, _ := slices.BinarySearch(theirBlocks, offset/wire.BlockSize); i < len(theirBlocks) {
			data = min(data, theirBlocks[i]*wire.BlockSize)
		}
		if data >= w.size {
			break
		}
		offset = data - data%wire.BlockSize
		block := journal.Range{Start: offset, End: min(offset+wire.BlockSize, w.size)}
		theirSum := w.sums[offset/wire.BlockSize]
		if err := c.sendBlock(w, content, block, &theirSum); err != nil {
			return err
		}
	}
	return nil
}

// sendBlock sends up to a block, unless theirSum is given and shows that the other side has it.
func (c *contentWriter) sendBlock(w *want, content *snapshot.Content, r journal.Range, theirSum *wire.Sum) error {
	if err := c.ctx.Err(); err != nil {
		return err
	}
	if err := c.flushIfFull(); err != nil {
		return err
	}
	length := int(r.End - r.Start)
	if cap(c.buf)-len(c.buf) < length { // The chunks keep the old buffer.
		c.buf = make([]byte, 0, min(max(4*cap(c.buf), length), wire.MessageSize+wire.BlockSize))
	}
	block := c.buf[len(c.buf) : len(c.buf)+length]
	runs, err := content.Read(r.Start, block)
	if err != nil {
		return err
	}
	if theirSum != nil && wire.SumOf(block) == *theirSum {
		return nil
	}
	c.buf = c.buf[:len(c.buf)+length]
	for _, run := range runs {
		c.addRun(w, run)
	}
	return nil
}

// addRun adds data or a hole. A file that is sent whole starts as one hole, so it needs no others.
func (c *contentWriter) addRun(w *want, run snapshot.Run) {
	switch {
	case run.Data != nil:
		c.progress.BytesDone.Add(uint64(len(run.Data)))
		c.addChunk(&rpc.PeerMessage_Chunk{Id: w.id.Message(), Offset: run.Start, Data: run.Data})
	case w.what != rpc.PeerMessage_Want_WHOLE:
		c.addChunk(&rpc.PeerMessage_Chunk{Id: w.id.Message(), Offset: run.Start, Hole: run.End - run.Start})
	}
}

func (c *contentWriter) addChunk(chunk *rpc.PeerMessage_Chunk) {
	c.message.Chunks = append(c.message.Chunks, chunk)
	c.size += wire.ItemSize + len(chunk.GetData())
}

func (c *contentWriter) flushIfFull() error {
	if max(c.size, len(c.buf)) < wire.MessageSize {
		return nil
	}
	return c.flush(false)
}

// flush sends the message, after which its buffer is free. last says that it ends the round's data.
func (c *contentWriter) flush(last bool) error {
	full := c.message
	full.Last = last
	c.message = &rpc.PeerMessage_Data{}
	c.size = 0
	c.buf = c.buf[:0]
	return c.stream.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Data_{Data: full}})
}
