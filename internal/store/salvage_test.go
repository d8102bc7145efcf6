package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

type thing struct {
	Name string `json:"name"`
}

const (
	few  Table[thing] = "few" // lies within the root's page
	many Table[thing] = "many"

	manyThings = 300
)

type scratch struct {
	t    *testing.T
	fd   int
	file string
}

func (s scratch) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// newScratch makes a database, whose last change adds the thing "latest".
func newScratch(t *testing.T) (s scratch, data []byte) {
	dir, err := os.Open(t.TempDir())
	s = scratch{t: t}
	s.must(err)
	t.Cleanup(func() { dir.Close() })
	s.fd = int(dir.Fd())
	s.file = filepath.Join(dir.Name(), FileName)
	db, err := Open(s.fd, false)
	s.must(err)
	s.must(db.SetVolume(Volume{Version: Version, UUID: UUID{1}}))
	s.must(db.Update(func(tx Tx) (err error) {
		for i := range manyThings {
			_, failed := add(tx, many, fmt.Sprint("thing", i))
			err = errors.Join(err, failed)
		}
		return err
	}))
	for _, name := range []string{"first", "latest"} {
		s.must(db.Update(func(tx Tx) error { _, err := add(tx, few, name); return err }))
	}
	s.must(db.Close())
	data, err = os.ReadFile(s.file)
	s.must(err)
	return s, data
}

func add(tx Tx, table Table[thing], name string) (uint32, error) {
	id, err := table.NextID(tx)
	if err != nil {
		return 0, err
	}
	return id, table.Put(tx, Key(id), thing{name})
}

// salvage stores data, wants it refused and repaired, and returns what is left.
func (s scratch) salvage(data []byte) (left []thing, lost string) {
	s.t.Helper()
	s.must(os.WriteFile(s.file, data, 0o600))
	_, err := Open(s.fd, false)
	if !errors.Is(err, syscall.EBADMSG) || !strings.Contains(err.Error(), FileName+" is damaged at offset") {
		s.t.Fatalf("opening a damaged file gave %v", err)
	}
	snap, err := Read(s.fd)
	s.must(err)
	saved, losses := snap.Salvageable()
	s.must(Restore(s.fd, saved, Volume{Version: Version}, 0))

	db, err := Open(s.fd, false)
	s.must(err)
	defer db.Close()
	for _, table := range []Table[thing]{few, many} {
		things, err := table.All(db)
		s.must(err)
		left = append(left, things...)
		s.must(db.Update(func(tx Tx) error {
			id, err := add(tx, table, "new")
			if id <= manyThings {
				s.t.Errorf("table %s gives id %d again", table, id)
			}
			return err
		}))
	}
	return left, strings.Join(losses, "; ")
}

func TestSalvageKeepsWhatIsSound(t *testing.T) {
	s, sound := newScratch(t)
	page := os.Getpagesize()
	leaf := bytes.Index(sound, []byte(`"thing150"`)) / page * page
	for name, c := range map[string]struct {
		spoil       func(data []byte) []byte
		least, most int
		lost        string
	}{
		"a value": {
			func(b []byte) []byte { return bytes.ReplaceAll(b, []byte(`"thing7"}`), []byte(`"thing7"]`)) },
			manyThings + 1, manyThings + 1, "seems to have been thing7",
		},
		"a page":          {func(b []byte) []byte { clear(b[leaf : leaf+page]); return b }, 200, manyThings, "a part of table many"},
		"one meta page":   {func(b []byte) []byte { b[page+40]++; return b }, manyThings + 1, manyThings + 2, "latest change"},
		"both meta pages": {func(b []byte) []byte { clear(b[:2*page]); return b }, manyThings + 2, manyThings + 2, "latest changes"},
		"everything":      {func(b []byte) []byte { return b[:0] }, 0, 0, "all filesets and feeds"},
	} {
		left, lost := s.salvage(c.spoil(slices.Clone(sound)))
		if len(left) < c.least || len(left) > c.most || !strings.Contains(lost, c.lost) {
			t.Errorf("%s: %d values are left, and the loss is %q", name, len(left), lost)
		}
	}
}

func TestNoDamageChangesAValueUnnoticed(t *testing.T) {
	s, sound := newScratch(t)
	contents := func(snap Snapshot) []thing { return slices.Concat(few.In(snap), many.In(snap)) }
	want := contents(Snapshot{surveyFile(sound)})
	if len(want) != manyThings+2 {
		t.Fatalf("a sound file shows %d values", len(want))
	}
	random := rand.New(rand.NewPCG(1, 0))
	page := os.Getpagesize()
	for round := range 300 {
		data := slices.Clone(sound)
		at := random.IntN(len(data)/page)*page + random.IntN([]int{32, 256, page}[round%3])
		data[at] ^= 1 << random.IntN(8)
		snap := Snapshot{surveyFile(data)}
		if len(snap.Damage()) == 0 && !slices.Equal(contents(snap), want) {
			t.Fatalf("a bit at offset %d changes the values unnoticed", at)
		}
		if len(snap.Damage()) > 0 && round%40 == 0 {
			left, _ := s.salvage(data)
			if i := slices.IndexFunc(left, func(x thing) bool { return !slices.Contains(want, x) }); i >= 0 {
				t.Fatalf("a bit at offset %d leaves the false value %q", at, left[i])
			}
		}
	}
}

func TestOnlyTheLatestNoticesAreKept(t *testing.T) {
	s, _ := newScratch(t)
	db, err := Open(s.fd, false)
	s.must(err)
	defer db.Close()
	for i := range keptNotices + 3 {
		s.must(db.AddNotice(fmt.Sprint(i)))
	}
	kept, err := db.Notices()
	s.must(err)
	if len(kept) != keptNotices || kept[0].Text != "3" {
		t.Errorf("kept %v", kept)
	}
}
