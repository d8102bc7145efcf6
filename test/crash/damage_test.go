package crash

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

const firstLog = "log/000000000001.llog"

type checkResult struct {
	Damage []struct {
		File   string
		Offset int64
	}
	Repaired bool
	Lost     []string
}

type printedRecord struct {
	Log, Index   uint64
	Offset, Size int64
	Kind         string
	Entry        struct{ Path string }
}

func printedRecords(t *testing.T, v *harness.Volume, args ...string) (records []printedRecord) {
	t.Helper()
	for _, line := range v.Lfs(append([]string{"llog", "print", "--json"}, args...)...).OK().Lines() {
		var r printedRecord
		harness.Check(t, json.Unmarshal([]byte(line), &r))
		records = append(records, r)
	}
	return records
}

func recordOf(t *testing.T, v *harness.Volume, name string) printedRecord {
	t.Helper()
	records := printedRecords(t, v)
	isAboutName := func(r printedRecord) bool { return r.Kind == "entry" && r.Entry.Path == v.Path(name) }
	return records[slices.IndexFunc(records, isAboutName)]
}

// rewrite changes a file of the state in place, and returns what it then holds.
func rewrite(t *testing.T, v *harness.Volume, name string, change func([]byte) []byte) []byte {
	t.Helper()
	f, err := os.OpenFile(filepath.Join(v.StateDir(), name), os.O_RDWR, 0)
	harness.Check(t, err)
	defer f.Close()
	data, err := os.ReadFile(f.Name())
	harness.Check(t, err)
	changed := change(slices.Clone(data))
	for at := range data {
		if changed[at] != data[at] { // A running server may be writing the rest.
			_, err = f.WriteAt(changed[at:at+1], int64(at))
			harness.Check(t, err)
		}
	}
	return changed
}

func spoilRecord(t *testing.T, v *harness.Volume, r printedRecord) {
	t.Helper()
	rewrite(t, v, firstLog, func(b []byte) []byte { b[r.Offset+r.Size/2]++; return b })
}

func repair(t *testing.T, v *harness.Volume, args ...string) (result checkResult) {
	t.Helper()
	v.Lfs(append([]string{"check", "--repair", "--json"}, args...)...).OK().JSON(&result)
	v.Lfs(append([]string{"check"}, args...)...).OK()
	return result
}

// readAcrossJumps is Drain for a feed whose numbers may jump, and it returns why it ended.
func readAcrossJumps(t *testing.T, v *harness.Volume, feed string) (entries []format.Entry, end error) {
	t.Helper()
	r := v.OpenFeed(feed, llapi.ReadOptions{Drain: true})
	defer r.Close()
	for end == nil {
		var batch []format.Raw
		batch, end = r.Next(harness.Context(t))
		entries = append(entries, harness.Decode(t, batch)...)
	}
	return entries, end
}

// wantGapAfter wants these entries, and then a whole rescan with numbers above last.
func wantGapAfter(t *testing.T, v *harness.Volume, feed string, last format.Seq, before ...string) {
	t.Helper()
	entries, _ := readAcrossJumps(t, v, feed)
	gap := indexOfEvent(entries, format.EventGap)
	if gap < 0 || entries[gap].Since != 0 || entries[len(entries)-1].Event != format.EventGapEnd {
		t.Fatalf("want a gap with a whole rescan in %q", v.Briefs(entries))
	}
	harness.WantLines(t, "before the gap", v.Briefs(entries[:gap]), before)
	for _, e := range append(flagged(entries, format.FlagRecovered), entries[gap]) {
		if e.Seq <= last {
			t.Errorf("%q has number %d, which was used before", v.Brief(e), e.Seq)
		}
	}
}

func TestDamagedRecordIsSeenEverywhereAndRepaired(t *testing.T) {
	v := harness.Start(t, harness.Options{Backing: true})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("a", "b", "c")
	v.Peek(feed)
	v.Lfs("check", v.Dir).OK()
	record := recordOf(t, v, "b")
	spoilRecord(t, v, record)
	where := fmt.Sprintf("%s is damaged at offset %d", filepath.Base(firstLog), record.Offset)

	entries, end := readAcrossJumps(t, v, feed)
	harness.WantLines(t, "delivered", v.Briefs(entries), []string{"create a"})
	harness.WantErrno(t, "reading on", end, unix.EBADMSG)
	harness.Equal(t, "status tells of it", hasProblem(v, where), true)
	v.Feedcat(feed, "--drain", "--peek").Fails(unix.EBADMSG, where)
	v.Lfs("llog", "print").Fails(unix.EBADMSG, where)
	v.Lfs("check").Fails(unix.EBADMSG, where, "--repair")
	v.Lfs("check", "--repair").Fails(unix.EBUSY, "lfs umount")
	v.Lfs("check", "--repair", v.BackingDir).Fails(unix.EBUSY, "lfs umount")

	v.Stop()
	var found checkResult
	stopped := v.Lfs("check", "--json", v.BackingDir)
	stopped.Fails(unix.EBADMSG, where)
	stopped.JSON(&found)
	harness.Equal(t, "damage", fmt.Sprint(found.Damage), fmt.Sprintf("[{%s %d}]", firstLog, record.Offset))
	damaged := harness.NewTree(t, v.StateDir()).Read(firstLog)
	result := repair(t, v, v.BackingDir)
	harness.WantLines(t, "lost", result.Lost, []string{fmt.Sprintf("record 1.%d", record.Index)})
	harness.Equal(t, "the copy is exact",
		harness.NewTree(t, v.StateDir()).Read("damaged/"+filepath.Base(firstLog)) == damaged, true)
	harness.Equal(t, "a second repair does anything", repair(t, v, v.BackingDir).Repaired, false)

	v.Start()
	wantGapAfter(t, v, feed, 3, "create a", "create c")
	harness.Equal(t, "status tells of the repair", hasNotice(v, "--repair"), true)
	harness.Equal(t, "problems", len(v.Status().Problems), 0)
}

func TestLostEndOfTheLogUnderADeadMount(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("a", "b")
	v.Peek(feed)
	record := recordOf(t, v, "b")
	state, err := os.Open(fmt.Sprintf("/proc/%d/fd/%s", v.Status().PID, descriptorOf(t, v, firstLog)))
	harness.Check(t, err)
	defer state.Close()
	v.Kill()
	v.Lfs("check", v.Dir).OK()
	harness.Check(t, os.Truncate(fmt.Sprintf("/proc/self/fd/%d", state.Fd()), record.Offset+8))

	v.Lfs(v.StartArgs()...).Fails(unix.EBADMSG, "lfs check")
	v.Lfs("check", v.Dir).Fails(unix.EBADMSG, firstLog)
	repair(t, v, v.Dir)
	v.Start()
	wantGapAfter(t, v, feed, 2, "create a", "create b uncertain recovered")
}

// descriptorOf finds a file of the state among those that the server has open,
// which is the one way to it while a mount hides it.
func descriptorOf(t *testing.T, v *harness.Volume, name string) string {
	t.Helper()
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", v.Status().PID))
	harness.Check(t, err)
	i := slices.IndexFunc(links, func(link string) bool { target, _ := os.Readlink(link); return strings.HasSuffix(target, name) })
	return filepath.Base(links[i])
}

func TestMissingLogIsNotBegunAgainSilently(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("a")
	v.Stop()
	harness.Check(t, os.RemoveAll(filepath.Join(v.StateDir(), "log")))
	v.Lfs("check", v.Dir).Fails(unix.EBADMSG, "the log is missing")
	v.Lfs(v.StartArgs()...).Fails(unix.EBADMSG, "the log is missing")
	repair(t, v, v.Dir)
	v.Start()
	wantGapAfter(t, v, feed, 1)
}

func TestDamagedDefinitionsAreSalvaged(t *testing.T) {
	v := harness.Start(t, harness.Options{State: filepath.Join(harness.Scratch(t), "state")})
	v.Mkdir("in")
	v.NewFileset("alpha", "in")
	kept := v.NewFeed("alpha", "--mask", "create", "--name", "kept")
	v.NewFeed(format.Global, "--mask", "create", "--name", "omega")
	v.Touch("in/a", "outside")
	damaged := rewrite(t, v, store.FileName, func(b []byte) []byte {
		return bytes.ReplaceAll(bytes.ReplaceAll(b, []byte(`"alpha",`), []byte(`"alpha";`)), []byte(`"omega",`), []byte(`"omega";`))
	})
	v.Lfs("check").Fails(unix.EBADMSG, store.FileName+" is damaged at offset")
	v.Stop()
	v.Lfs(v.StartArgs()...).Fails(unix.EBADMSG, store.FileName, "lfs check")
	lost := strings.Join(repair(t, v, "--state", v.State).Lost, "\n")
	for _, word := range []string{"alpha", "omega", "recovered_1"} {
		harness.Equal(t, "the repair mentions "+word, strings.Contains(lost, word), true)
	}
	harness.Equal(t, "the copy is exact", harness.NewTree(t, v.State).Read("damaged/"+store.FileName) == string(damaged), true)

	v.Start()
	harness.Equal(t, "fileset", v.FeedInfo(kept).Fileset, "recovered_1")
	wantGapAfter(t, v, kept, 1, "create in/a")
	// With the lost feed's id, a new one would inherit its entries.
	fresh := v.NewFeed(format.Global, "--mask", "create", "--name", "omega")
	v.Touch("new")
	v.Expect(fresh, "create new")
}

func TestLostDefinitionsLeaveAnEmptyVolume(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.NewFeed(format.Global, "--mask", "create")
	v.Touch("old")
	uuid := v.Status().UUID
	v.Stop()
	harness.Check(t, os.Remove(filepath.Join(v.StateDir(), store.FileName)))
	v.Lfs("check", v.Dir).Fails(unix.EBADMSG, store.FileName, "missing")
	v.Lfs(v.StartArgs()...).Fails(unix.EBADMSG, store.FileName)
	harness.WantLines(t, "lost", repair(t, v, v.Dir).Lost, []string{"all filesets and feeds"})
	v.Start()
	harness.Equal(t, "UUID", v.Status().UUID, uuid)
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("new")
	v.Expect(feed, "create new")
}
