package changelog

// An image is a record of how something was before an operation, for undo. Being true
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
	err = l.writer.write(need, func() {
		epoch = l.epochs.number()
		l.writer.batch.records.Add(recImage, func(b []byte) []byte {
			return append(appendWords(b, uint64(epoch), uint64(len(image))), image...)
		})
	})
	if err == nil && l.cfg.Sync {
		err = l.appender.sync()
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
	appender *appender // keeps damage for status
	cursor   *llog.Cursor
}

// ImagesFrom returns a reader that begins at an address.
func (l *Log) ImagesFrom(from llog.Address) *ImageReader {
	return &ImageReader{appender: l.appender, cursor: l.catalog.Cursor(from)}
}

// ReadTo visits the further images before an address. The bytes are valid during the call.
func (r *ImageReader) ReadTo(end llog.Address, visit func(format.Epoch, []byte) error) error {
	return r.appender.noteDamage(r.readTo(end, visit))
}

func (r *ImageReader) readTo(end llog.Address, visit func(format.Epoch, []byte) error) error {
	for r.cursor.Pos() < end {
		record, err := r.cursor.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if record.Address >= end {
			r.cursor.Seek(record.Address)
			return nil
		}
		if record.Type != recImage {
			continue
		}
		epoch, image, err := decodeImage(record)
		if err != nil {
			return err
		}
		if err := visit(epoch, image); err != nil {
			return err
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
		from = min(from, l.pins.firstImage)
	}
	l.pins.firstImage = from
	l.reclaimer.schedule.due.raise()
}
