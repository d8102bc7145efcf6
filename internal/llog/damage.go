package llog

import (
	"errors"
	"fmt"
	"io"
	"syscall"
)

const (
	causeMissing  = "the file is missing"
	causeShort    = "the file ends early"
	causePastEnd  = "the record runs past the end of the log"
	causeChecksum = "checksum mismatch"
	causeTail     = "the record's tail does not match its head"
	causeBitmap   = "bad bitmap"
	causeForeign  = "the header is that of another volume"
)

// Damage is a place in a log file that does not hold what was written there.
// It matches EBADMSG.
type Damage struct {
	File   string
	Offset int64
	Cause  string
}

func (d *Damage) Error() string {
	return fmt.Sprintf("log %s is damaged at offset %d: %s", d.File, d.Offset, d.Cause)
}

func (d *Damage) Unwrap() error { return syscall.EBADMSG }

// readFull reads bytes that must be there.
func readFull(f io.ReaderAt, name string, b []byte, offset int64) error {
	n, err := f.ReadAt(b, offset)
	if n < len(b) && errors.Is(err, io.EOF) {
		return &Damage{File: name, Offset: offset + int64(n), Cause: causeShort}
	}
	if n < len(b) {
		return fmt.Errorf("read log %s at offset %d: %w", name, offset, err)
	}
	return nil
}
