package changelog

// An image is a record of how something was before an operation, for undo. Its body
// is its u64 epoch, a u32 length, a u32 zero and the bytes that undo gave. Being true
// whether or not the operation then happens, it needs no outcome and survives recovery.

import (
	"errors"
	"io"
	"math"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

const (
	imageHeadSize = 16
	// NoImages is for KeepImages when none is needed.
	NoImages = llog.Address(math.MaxUint64)
)

// AppendImage records an image in the open epoch, which it returns.
func (l *Log) AppendImage(image []byte, need llog.Need) (epoch format.Epoch, err error) {
	err = l.write(need, func() {
		epoch = l.epochs.number()
		l.writer.batch.Add(recImage, func(b []byte) []byte {
			return append(appendWords(b, uint64(epoch), uint64(len(image))), image...)
		})
	})
	if err == nil && l.cfg.Sync {
		err = l.syncLog()
	}
	return epoch, err
}

func decodeImage(r llog.Record) (format.Epoch, []byte, error) {
	w, err := decodeWords(r, 2)
	if err != nil || w[1] > uint64(len(r.Body)-imageHeadSize) {
		return 0, nil, badRecord(r, "the image overruns its record")
	}
	return format.Epoch(w[0]), r.Body[imageHeadSize:][:w[1]], nil
}

// ImageReader reads images in order.
type ImageReader struct {
	log    *Log
	cursor *llog.Cursor
}

// ImagesFrom returns a reader that begins at an address.
func (l *Log) ImagesFrom(from llog.Address) *ImageReader {
	return &ImageReader{l, l.catalog.Cursor(from)}
}

// ReadTo visits the further images before an address. The bytes are valid during the call.
func (r *ImageReader) ReadTo(end llog.Address, visit func(format.Epoch, []byte) error) error {
	for r.cursor.Pos() < end {
		record, err := r.cursor.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err == nil && record.Address >= end:
			r.cursor.Seek(record.Address)
			return nil
		case err == nil && record.Type == recImage:
			var epoch format.Epoch
			var image []byte
			if epoch, image, err = decodeImage(record); err == nil {
				err = visit(epoch, image)
			}
		}
		if err != nil {
			return r.log.noteDamage(err)
		}
	}
	return nil
}

// KeepImages lets the images before an address be cancelled.
// It must first be called before Start.
func (l *Log) KeepImages(from llog.Address) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.Unsaved() {
		from = min(from, l.space.images)
	}
	l.space.images = from
	l.space.due.raise()
}

// Past says how the previous run ended.
type Past struct {
	Stopped   format.Time // 0 unless it was stopped cleanly
	Covered   bool        // it was killed, and its mount has hidden the tree since
	LostCache bool        // what it had not synced may be gone
	Cause     string      // of that, in words
	Synced    bool        // it synced each record before its operation
	Broken    bool        // records were lost in a repair, or the files are copies
}

// Past is valid after Recover.
func (l *Log) Past() Past { return l.past }
