package released

import (
	"encoding/json"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// jsonCommands are run with --json against a mock server. A command's facts go by its line here.
var jsonCommands = []string{
	"feedcat FEED --count 2",
	"lfs changelog data",
	"lfs check",
	"lfs epoch list",
	"lfs feed aside FEED",
	"lfs feed getinfo FEED",
	"lfs feed list",
	"lfs feed new FILESET",
	"lfs fid2file 1:1:1",
	"lfs fid2path 1:1:1",
	"lfs fileset getinfo FILESET",
	"lfs fileset list",
	"lfs getsom PATH",
	"lfs llog list",
	"lfs llog print",
	"lfs path2fid PATH",
	"lfs path2fid --parents PATH",
	"lfs permit status",
	"lfs replica getinfo NAME",
	"lfs replica list",
	"lfs replica verify NAME",
	"lfs rollback --to 1 --dry-run",
	"lfs rollback --to 1 --yes",
	"lfs status",
	"lfs status --cluster",
	"lfs undo list",
}

func checkEveryJSONFlagIsRun(t *testing.T, commands facts) {
	for fact := range commands {
		command, _, hasFlag := strings.Cut(fact, ": --json ")
		runsIt := func(line string) bool { return strings.HasPrefix(line+" ", command+" ") }
		if hasFlag && !slices.ContainsFunc(jsonCommands, runsIt) {
			t.Errorf("%s has --json: add it to jsonCommands, then run `make pins`", command)
		}
	}
}

// outputFacts runs each command twice. Full replies show every key. Blank replies show the
// keys that are never left out, and where a key is then null.
func outputFacts(t *testing.T, bin string) facts {
	found := facts{}
	for blank, label := range map[bool]string{false: "", true: " (blank)"} {
		dir, err := filepath.EvalSymlinks(t.TempDir())
		harness.Check(t, err)
		runtimeDir := serveMock(t, mock{dir: dir, blank: blank})
		stateDir := setEntryAside(t)
		writeFile(t, filepath.Join(dir, notUTF8), nil)
		for _, line := range jsonCommands {
			args := strings.Fields(strings.ReplaceAll(line, "PATH", notUTF8) + " --json")
			if strings.Contains(line, "feed aside") {
				args = append(args, "--state", stateDir)
			}
			cmd := exec.Command(filepath.Join(bin, args[0]), args[1:]...)
			cmd.Dir = dir
			cmd.Env = []string{"LFS_RUNTIME_DIR=" + runtimeDir, noRaceDelay}
			// The exit status is not checked, as the mock also reports damage and differences.
			result := harness.Run(t, cmd)
			if result.Stdout == "" {
				t.Errorf("no output%s from %v", label, result)
			}
			found.addJSON(t, line+label, result.Stdout)
		}
	}
	return found
}

// setEntryAside returns a state directory of `lfs feed run` that has one failed entry.
func setEntryAside(t *testing.T) string {
	record, err := json.Marshal(map[string][]byte{"entry": new(blankEntry()).Append(nil)})
	harness.Check(t, err)
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "data/FEED/aside/1.json"), record)
	return dir
}

func TestEntryJSON(t *testing.T) {
	t.Parallel()
	found := facts{}
	origin := format.Origin{Host: notUTF8, Volume: notUTF8, Feed: notUTF8, FeedUUID: "uuid"}
	for _, entry := range fullEntries() {
		found.addJSON(t, "entry", string(entry.AppendJSON(nil, notUTF8, notUTF8)))
		found.addJSON(t, "entry of a stream", string(origin.AppendJSON(nil, &entry)))
	}
	found.addJSON(t, "entry (blank)", string(new(blankEntry()).AppendJSON(nil, "", "")))

	// Programs match these values as they do keys.
	for entryType := range format.TypeAdmin + 1 {
		found.addf("entry: type %d is %q", entryType, entryType.String())
	}
	for bit := uint32(1); bit != 0; bit <<= 1 {
		for _, word := range format.Flags(bit).Words() {
			found.addf("entry: flags %#x is %q", bit, word)
		}
		for _, word := range format.Changed(bit).Words() {
			found.addf("entry: changed %#x is %q", bit, word)
		}
	}
	for mode := uint32(0); mode <= syscall.S_IFMT; mode += syscall.S_IFIFO {
		if kind := format.KindOf(mode); kind != "" {
			found.addf("entry: kind %#o is %q", mode, kind)
		}
	}
	checkPins(t, "entry", found)
}

// notUTF8 is text that brings out the keys that end in _base64.
const notUTF8 = "x\xff"

func blankEntry() format.Entry { return format.Entry{Seq: 1, Caller: format.UnknownCaller()} }

// fullEntries have every key between them. No single entry can, as a rename either replaces or exchanges.
func fullEntries() []format.Entry {
	fid := format.FID{Seq: 1}
	replacing := format.Entry{
		Type: format.TypeRename, Seq: 1, Epoch: 1, Cookie: 1, Time: 1, Result: syscall.EIO, Flags: format.FlagReplaced,
		Caller: format.Caller{UID: 1, GID: 1, PID: 1, Comm: notUTF8},
		FID:    fid, Parent: fid, Path: notUTF8, Mode: syscall.S_IFREG, Stat: format.Stat{Valid: true}, OpenFlags: 1,
		OldPath: notUTF8, OldParent: fid, Other: fid, Target: notUTF8, Changed: format.ChangedSize, Xattr: notUTF8,
		Event: format.EventGap, Subject: notUTF8, Reason: notUTF8, Since: 1,
	}
	exchanging := replacing
	exchanging.Seq = 2
	exchanging.Flags = format.FlagExchange
	return []format.Entry{replacing, exchanging}
}

// addJSON adds the path and type of every value in a series of JSON documents.
func (f facts) addJSON(t *testing.T, source, text string) {
	t.Helper()
	for decoder := json.NewDecoder(strings.NewReader(text)); decoder.More(); {
		var document any
		if err := decoder.Decode(&document); err != nil {
			t.Fatalf("%s: %v in %s", source, err, text)
		}
		f.addValue(source+": $", document)
	}
}

func (f facts) addValue(path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		f.addf("%s object", path)
		for key, member := range value {
			f.addValue(path+"."+key, member)
		}
	case []any:
		f.addf("%s array", path)
		for _, element := range value {
			f.addValue(path+"[]", element)
		}
	case float64:
		f.addf("%s number", path)
	case nil:
		f.addf("%s null", path)
	default:
		f.addf("%s %T", path, value)
	}
}
