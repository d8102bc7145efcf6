package journal

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
)

// Reader reads records in order. It is for one goroutine.
type Reader struct {
	log    *changelog.Log
	images *changelog.ImageReader
}

// ReadFrom returns a reader that begins at an address.
func (j *Journal) ReadFrom(from llog.Address) *Reader {
	return &Reader{log: j.Log, images: j.Log.ImagesFrom(from)}
}

// ReadAll visits the further records that there are so far. An error of visit ends that.
func (r *Reader) ReadAll(visit func(*Record) error) error {
	return r.ReadTo(r.log.Catalog().End(), visit)
}

// ReadTo visits the further records before an address.
func (r *Reader) ReadTo(end llog.Address, visit func(*Record) error) error {
	return r.read(end, func(record *Record, _ int) error { return visit(record) })
}

// read also gives the size of each record in the log.
func (r *Reader) read(end llog.Address, visit func(record *Record, size int) error) error {
	return r.images.ReadTo(end, func(epoch format.Epoch, b []byte) error {
		record, err := Decode(epoch, b)
		if err != nil {
			return err
		}
		return visit(record, len(b))
	})
}
