package fileset

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newStateDir returns the descriptor of an empty directory.
func newStateDir(t testing.TB) int {
	dir, err := os.Open(t.TempDir())
	check(t, err)
	t.Cleanup(func() { dir.Close() })
	return int(dir.Fd())
}

// storeLargeSet returns a state directory in which set 1 has this many marks.
func storeLargeSet(t testing.TB, count int) (dir int) {
	dir = newStateDir(t)
	db, err := store.Open(dir, false)
	check(t, err)
	defer db.Close()
	put := make([]mark, count)
	for i := range put {
		path := fmt.Appendf(nil, "projects/%d/file-%d", i/1000, i)
		put[i] = mark{Set: 1, FID: format.FID{Seq: uint64(i + 1), OID: 0x91f3abcd}, Pruned: i%10 == 0, Path: path}
	}
	check(t, db.Update(func(tx store.Tx) error {
		if err := definitions.Put(tx, store.Key(1), Definition{ID: 1, Name: "large"}); err != nil {
			return err
		}
		return writeMarks(tx, put, nil)
	}))
	return dir
}

// openAndLoad does what a restart does with the definitions, and returns set 1.
func openAndLoad(t testing.TB, dir int) *Set {
	db, err := store.Open(dir, false)
	check(t, err)
	defer db.Close()
	r, err := Load(db, nil, "volume")
	check(t, err)
	return r.ByID(1)
}

// Decoding JSON, growing the map or copying the file would each show in these counts.
func TestLoadingTakesLittleForEachMark(t *testing.T) {
	const count = 20_000
	dir := storeLargeSet(t, count)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	set := openAndLoad(t, dir)
	runtime.ReadMemStats(&after)

	if included, pruned := set.Counts(); included != count*9/10 || pruned != count/10 {
		t.Errorf("loaded %d included and %d pruned marks", included, pruned)
	}
	if allocations := after.Mallocs - before.Mallocs; allocations > count/10 {
		t.Errorf("loading %d marks took %d allocations", count, allocations)
	}
	if each := (after.TotalAlloc - before.TotalAlloc) / count; each > 150 {
		t.Errorf("loading took %d bytes for each mark", each)
	}
}

func TestMarksDecodeAsTheirJSONDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var decoder markDecoder
	var want, got []markValue
	for range 2000 {
		m := mark{Set: 1, FID: format.FID{Seq: random.Uint64(), OID: random.Uint32()}, Pruned: random.IntN(2) == 0}
		for range random.IntN(200) {
			m.Path = append(m.Path, byte(random.Uint32()))
		}
		text, err := json.Marshal(m)
		check(t, err)
		switch random.IntN(8) {
		case 0:
			text, err = json.MarshalIndent(m, "", " ")
			check(t, err)
		case 1:
			text = append(text[:len(text)-1], `,"later":"field"}`...)
		}
		fid, value, err := decoder.decode(m.FID.Append(nil), text)
		if err != nil || fid != m.FID {
			t.Fatalf("%s gave FID %v and error %v", text, fid, err)
		}
		want = append(want, m.value())
		got = append(got, value)
	}
	for i := range want { // Only now, as a later path could have overwritten an earlier one.
		if got[i] != want[i] {
			t.Fatalf("mark %d is %+v, want %+v", i, got[i], want[i])
		}
	}
}

func BenchmarkLoadAMillionMarks(b *testing.B) {
	dir := storeLargeSet(b, 1_000_000)
	for b.Loop() {
		openAndLoad(b, dir)
	}
}
