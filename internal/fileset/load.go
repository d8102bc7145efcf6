package fileset

// The users of a mount wait while a restart loads every mark, and a set can have a million.
// So marks are not loaded with encoding/json, and take no allocation of their own.

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// pathBlockSize is the size of the allocations that the paths of loaded marks share.
const pathBlockSize = 64 << 10

// loadMarks reads the marks of one set. The keys come shard by shard, so each map is made at
// its full size, and filled while it is in the processor's cache.
func loadMarks(db *store.Store, set ID) (marks, error) {
	var loaded marks
	var decoder markDecoder
	var run []loadedMark // the latest marks, all of one shard
	prefix := set.key()
	err := storedMarks.EachText(db, prefix, func(key, text []byte) error {
		fid, value, err := decoder.decode(key[len(prefix):], text)
		if len(run) > 0 && shardOf(fid) != shardOf(run[0].fid) {
			loaded.putRun(run)
			run = run[:0]
		}
		run = append(run, loadedMark{fid: fid, value: value})
		return err
	})
	loaded.putRun(run)
	return loaded, err
}

type loadedMark struct {
	fid   format.FID
	value markValue
}

// putRun adds marks that are all of one shard.
func (ms *marks) putRun(run []loadedMark) {
	for _, m := range run {
		ms.shardFor(m.fid, len(run))[m.fid] = m.value
	}
}

// markDecoder decodes one stored mark after another.
type markDecoder struct {
	scratch []byte
	block   strings.Builder // the latest paths
}

// decode takes the part of a mark's key that is its FID, and its JSON.
func (d *markDecoder) decode(fid, text []byte) (format.FID, markValue, error) {
	if value, ok := d.decodeUsual(text); ok && len(fid) == format.FIDSize {
		return format.DecodeFID(fid), value, nil
	}
	var m mark
	err := json.Unmarshal(text, &m)
	return m.FID, m.value(), err
}

// decodeUsual decodes exactly the JSON that json.Marshal makes of a mark, and reports false
// for any other:
//
//	{"set":1,"fid":"[0x2a:0x91f3:0x0]","pruned":true,"path":"aW4vb2xk"}
func (d *markDecoder) decodeUsual(text []byte) (markValue, bool) {
	rest := text[bytes.IndexByte(text, ']')+1:]
	rest, pruned := bytes.CutPrefix(rest, []byte(`","pruned":true`))
	beforePath := `","path":"`
	if pruned {
		beforePath = `,"path":"`
	}
	rest, hasPath := bytes.CutPrefix(rest, []byte(beforePath))
	encoded, isLast := bytes.CutSuffix(rest, []byte(`"}`))
	if !hasPath || !isLast {
		return markValue{}, false
	}
	path, err := base64.StdEncoding.AppendDecode(d.scratch[:0], encoded)
	if err != nil {
		return markValue{}, false
	}
	d.scratch = path
	return markValue{path: d.keep(path), pruned: pruned}, true
}

// keep returns a copy of path that lies in a shared block.
func (d *markDecoder) keep(path []byte) string {
	if len(path) > d.block.Cap()-d.block.Len() {
		// Blocks grow up to their full size, so that a small set takes little.
		size := min(2*d.block.Cap(), pathBlockSize)
		d.block = strings.Builder{}
		d.block.Grow(max(size, len(path)))
	}
	start := d.block.Len()
	d.block.Write(path)
	return d.block.String()[start:]
}
