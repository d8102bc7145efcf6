package snapshot

import (
	"slices"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

const peer journal.PeerID = 7

var (
	top  = format.FID{Seq: 2}
	file = format.FID{Seq: 10}
	none format.FID
)

func link(name string) tree.Link { return tree.Link{Parent: top, Name: name} }

func nameImage(name string, before, after format.FID) journal.NameImage {
	return journal.NameImage{NameHead: journal.NameHead{Dir: top, Before: before, After: after}, Name: name}
}

func fileImage(name string, size int64, flags journal.Flags, extents ...journal.Extent) journal.FileImage {
	head := journal.FileHead{FID: file, Dir: top, Links: 1, Ctime: 1, Flags: flags, Attrs: journal.Attributes{Size: size}}
	return journal.FileImage{FileHead: head, Name: name, Extents: extents}
}

func created(name string) *journal.Record {
	return &journal.Record{Names: []journal.NameImage{nameImage(name, none, none)}}
}

func renamed(from, to string) *journal.Record {
	return &journal.Record{
		Names: []journal.NameImage{nameImage(from, file, none), nameImage(to, none, file)},
		Files: []journal.FileImage{fileImage(from, 0, 0)},
	}
}

func changed(size int64, flags journal.Flags, extents ...journal.Extent) *journal.Record {
	return &journal.Record{Files: []journal.FileImage{fileImage("a", size, flags, extents...)}}
}

func changesOf(gaps []journal.Gap, records ...*journal.Record) *Changes {
	c := NewChanges(peer, gaps)
	for _, r := range records {
		c.Add(r)
	}
	return c
}

func TestANameKeepsItsFirstFile(t *testing.T) {
	c := changesOf(nil, renamed("a", "b"), renamed("b", "c"), renamed("c", "a"))
	for name, was := range map[string]format.FID{"a": file, "b": none, "c": none} {
		if n := c.Names[link(name)]; n.Was != was || n.Created {
			t.Errorf("%s: got %+v", name, n)
		}
	}
	if f := c.Files[file]; f.Own || f.Born || !c.Complete() {
		t.Errorf("a file that was only renamed: got %+v", f)
	}
}

func TestANewFileIsKnownAfterItsRename(t *testing.T) {
	if c := changesOf(nil, created("tmp")); !c.Names[link("tmp")].Created {
		t.Error("the name is not known to be new")
	}
	c := changesOf(nil, created("tmp"), renamed("tmp", "final"))
	if !c.Files[file].Born || c.Names[link("tmp")].Created || c.Names[link("final")].Created {
		t.Errorf("got %+v", c.Files[file])
	}
}

func TestWhatNeedsNoSendingIsLeftOut(t *testing.T) {
	echo := renamed("a", "b")
	echo.By.Via = peer
	if c := changesOf(nil, echo, changed(0, journal.OnlyRead)); len(c.Names)+len(c.Files) != 0 {
		t.Errorf("a read and the peer's own change gave %+v", c)
	}
	echo.By.Via = peer + 1
	if c := changesOf(nil, echo); len(c.Names) != 2 {
		t.Errorf("another peer's change gave %+v", c)
	}
}

func TestAFileIsFinishedUntilItsNextChange(t *testing.T) {
	if c := changesOf(nil, changed(0, 0), changed(0, journal.Closes)); !c.Files[file].Finished {
		t.Error("it is not finished after its close")
	}
	if c := changesOf(nil, changed(0, journal.Closes), changed(0, 0)); c.Files[file].Finished {
		t.Error("it is still finished after a write")
	}
}

func TestChangedBytesFollowTheSize(t *testing.T) {
	const block = journal.BlockSize
	extent := func(first, count int64) journal.Extent {
		return journal.Extent{Offset: first * block, Length: count * block, Saved: journal.Unsaved}
	}
	const old = 10*block + 5
	f := changesOf(nil, changed(old, 0, extent(1, 1), extent(6, 2)), changed(99*block, 0, extent(2, 1))).Files[file]
	for size, want := range map[int64][]journal.Range{
		old:         {{Start: block, End: 3 * block}, {Start: 6 * block, End: 8 * block}},
		12 * block:  {{Start: block, End: 3 * block}, {Start: 6 * block, End: 8 * block}, {Start: 10 * block, End: 12 * block}},
		2*block + 1: {{Start: block, End: 2*block + 1}},
		block:       {},
	} {
		if got := f.Data(size); !slices.Equal(got, want) {
			t.Errorf("at size %d: got %v, want %v", size, got, want)
		}
	}
}

func TestOnlyTheLastNamesOfAFileAreKept(t *testing.T) {
	c := changesOf(nil, renamed("a", "b"), renamed("b", "c"), renamed("c", "d"), renamed("d", "e"), renamed("e", "f"))
	if got, want := c.Files[file].Links, []tree.Link{link("b"), link("c"), link("d"), link("e")}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAGapMakesItsCtimesUnsure(t *testing.T) {
	const second = format.Time(1e9)
	c := changesOf([]journal.Gap{{From: 5*second + 500, To: 7*second + 500}})
	for ctime, want := range map[format.Time]bool{
		5*second + 499: false,
		5*second + 500: true,
		7*second + 500: true,
		7*second + 501: false,
		5 * second:     true, // Its fraction may have been dropped.
		4 * second:     false,
	} {
		if got := c.Unsure(ctime); got != want || c.Complete() {
			t.Errorf("ctime %d: got %v", ctime, got)
		}
	}

	// A later change, even a mere read, must not hide the ctime that a file got in the gap.
	read := changed(0, journal.OnlyRead)
	read.Files[0].Ctime = 6*second + 1
	c.Add(read)
	if f := c.Files[file]; f == nil || !f.Unsure || f.Own {
		t.Errorf("got %+v", f)
	}
}
