package harness

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// Context returns a context that ends with the test, or after Patience.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Address returns the volume as llapi knows it.
func (v *Volume) Address() llapi.Volume {
	return llapi.Volume{Name: v.Name, Dir: v.Dir, RuntimeDir: v.RuntimeDir}
}

// Client returns a connection that lasts until the server ends.
func (v *Volume) Client() *llapi.Client {
	v.t.Helper()
	if v.client == nil {
		client, err := llapi.Dial(v.Address())
		Check(v.t, err)
		v.client = client
	}
	return v.client
}

func (v *Volume) disconnect() {
	if v.client != nil {
		v.client.Close()
		v.client = nil
	}
}

// Status describes the volume.
func (v *Volume) Status() llapi.Status {
	v.t.Helper()
	status, err := v.Client().Status(Context(v.t))
	Check(v.t, err)
	return status
}

// FID returns the FID of a path in the volume.
func (v *Volume) FID(name string) format.FID {
	v.t.Helper()
	fid, err := v.Client().PathToFID(Context(v.t), v.Path(name))
	Check(v.t, err)
	return fid
}

// NewFileset runs lfs fileset new with paths in the volume.
func (v *Volume) NewFileset(fileset string, names ...string) {
	v.t.Helper()
	args := []string{"fileset", "new", fileset}
	for _, name := range names {
		args = append(args, v.Path(name))
	}
	v.Lfs(args...).OK()
}

// NewFeed runs lfs feed new and returns the name. Unless the flags set one, there is no abort size.
func (v *Volume) NewFeed(fileset string, flags ...string) string {
	v.t.Helper()
	if !slices.Contains(flags, "--abort-size") {
		flags = append([]string{"--abort-size", "0"}, flags...)
	}
	return v.Lfs(append([]string{"feed", "new", fileset}, flags...)...).OK().Text()
}

// FeedInfo describes a feed.
func (v *Volume) FeedInfo(feed string) llapi.FeedInfo {
	v.t.Helper()
	info, err := v.Client().FeedInfo(Context(v.t), feed)
	Check(v.t, err)
	return info
}

// OpenFeed attaches a reader, which clean-up closes.
func (v *Volume) OpenFeed(feed string, opts llapi.ReadOptions) *llapi.Reader {
	v.t.Helper()
	r, err := v.Client().OpenFeed(Context(v.t), feed, opts)
	Check(v.t, err)
	v.t.Cleanup(func() { r.Close() })
	return r
}

// Drain returns and acknowledges the entries of everything done so far. It
// fails the test if their numbers have a hole or their epochs go back.
func (v *Volume) Drain(feed string) []format.Entry {
	v.t.Helper()
	return v.drain(feed, true)
}

// Peek is Drain without the acknowledgement.
func (v *Volume) Peek(feed string) []format.Entry {
	v.t.Helper()
	return v.drain(feed, false)
}

func (v *Volume) drain(feed string, ack bool) (entries []format.Entry) {
	v.t.Helper()
	r := v.OpenFeed(feed, llapi.ReadOptions{Drain: true})
	for {
		batch, err := r.Next(Context(v.t))
		if errors.Is(err, io.EOF) {
			break
		}
		Check(v.t, err)
		entries = append(entries, Decode(v.t, batch)...)
	}
	for i := 1; i < len(entries); i++ {
		previous := &entries[i-1]
		e := &entries[i]
		if e.Seq != previous.Seq+1 || e.Epoch < previous.Epoch {
			v.t.Fatalf("feed %s: entry %d of epoch %d follows entry %d of epoch %d",
				feed, e.Seq, e.Epoch, previous.Seq, previous.Epoch)
		}
	}
	if ack && len(entries) > 0 {
		Check(v.t, r.Ack(entries[len(entries)-1].Seq))
	}
	Check(v.t, r.Close())
	return entries
}

// Decode turns entries from their binary form into structs, and ends the test if one is malformed.
func Decode(t testing.TB, raw []format.Raw) []format.Entry {
	t.Helper()
	entries := make([]format.Entry, len(raw))
	for i, r := range raw {
		Check(t, r.Decode(&entries[i]))
	}
	return entries
}

// Expect drains a feed, and ends the test unless it held just these entries, as Brief gives them.
func (v *Volume) Expect(feed string, want ...string) []format.Entry {
	v.t.Helper()
	entries := v.Drain(feed)
	WantLines(v.t, "feed "+feed, v.Briefs(entries), want)
	return entries
}

// Brief sums an entry up: its type or event, its old and new paths relative to
// the volume, its flags and its error. Examples are "rename a b last_link
// replaced", "open a EACCES" and "gap".
func (v *Volume) Brief(e format.Entry) string {
	words := []string{e.Type.String()}
	if e.Type == format.TypeAdmin {
		words[0] = string(e.Event)
	}
	for _, path := range []string{e.OldPath, e.Path} {
		if path != "" && e.Type != format.TypeAdmin {
			words = append(words, v.Rel(path))
		}
	}
	words = append(words, e.Flags.Words()...)
	if e.Result != 0 {
		words = append(words, unix.ErrnoName(e.Result))
	}
	return strings.Join(words, " ")
}

// Briefs applies Brief to each entry.
func (v *Volume) Briefs(entries []format.Entry) []string {
	briefs := make([]string, len(entries))
	for i, e := range entries {
		briefs[i] = v.Brief(e)
	}
	return briefs
}

// WantLines ends the test unless two lists are equal, showing where they part.
func WantLines(t testing.TB, what string, got, want []string) {
	t.Helper()
	if slices.Equal(got, want) {
		return
	}
	same := 0
	for same < min(len(got), len(want)) && got[same] == want[same] {
		same++
	}
	from := max(0, same-5)
	around := func(lines []string) []string { return lines[from:min(len(lines), same+12)] }
	t.Fatalf("%s: got %d lines, want %d; they differ at %d. From line %d:\n got %q\nwant %q",
		what, len(got), len(want), same+1, from+1, around(got), around(want))
}
