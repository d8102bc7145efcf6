package units

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
)

// newEtc makes an /etc with these files.
func newEtc(t *testing.T, files map[string]string) Etc {
	t.Helper()
	etc := t.TempDir()
	for name, text := range files {
		path := filepath.Join(etc, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, []byte(text), 0o644))
	}
	return Etc(etc)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantArgs(t *testing.T, etc Etc, instance string, want ...string) {
	t.Helper()
	v, err := etc.Load(instance, Defaults{})
	if err != nil {
		t.Errorf("%s: %v", instance, err)
	} else if !slices.Equal(v.Args(), want) {
		t.Errorf("%s: got %q, want %q", instance, v.Args(), want)
	}
}

func wantRefusal(t *testing.T, etc Etc, instance, words string) {
	t.Helper()
	_, err := etc.Load(instance, Defaults{})
	if !errors.Is(err, syscall.EINVAL) || !strings.Contains(err.Error(), words) {
		t.Errorf("%s: got error %v, want EINVAL with %q", instance, err, words)
	}
}

const (
	watch    = "MODE=watch\n"
	instance = `nowhere-my\x2ddata`
	dir      = "/nowhere/my-data"
	proper   = "llfeed/" + instance + ".conf"
)

func TestEveryNameOfTheSettingsIsRead(t *testing.T) {
	for _, c := range []struct{ instance, file, dir string }{
		{"nowhere-data", "nowhere-data.conf", "/nowhere/data"},
		{instance, instance + ".conf", dir},
		{instance, "nowhere-myx2ddata.conf", dir},
		{instance, "nowhere-my-data.conf", dir},
		{`nowhere-.a\x20b`, "nowhere-.a b.conf", "/nowhere/.a b"},
		{`nowhere-caf\xc3\xa9`, `nowhere-caf\xc3\xa9.conf`, "/nowhere/café"},
		{`nowhere-caf\xc3\xa9`, "nowhere-café.conf", "/nowhere/café"},
		{`nowhere-\x24a\x2a`, "nowhere-$a*.conf", "/nowhere/$a*"},
	} {
		wantArgs(t, newEtc(t, map[string]string{"llfeed/" + c.file: watch}), c.instance, "watch", c.dir, "--foreground")
	}
}

func TestAFileThatWouldBePassedOverIsRefused(t *testing.T) {
	for _, name := range []string{
		"my-data.conf", "nowhere-my-data", "nowhere_my_data.conf", "Nowhere-My-Data.CONF", "-nowhere-my-data.conf",
		"nowhere-my-data.cfg", "nowhere-my-data.conf.txt", "llfeed@" + instance + ".service.conf", "nowhere/my-data.conf",
		"nowhere-my-dtaa.conf",
	} {
		etc := newEtc(t, map[string]string{"llfeed/" + name: watch})
		wantRefusal(t, etc, instance, format.Quote(filepath.Join(etc.settingsDir(), name))+": no unit reads it")
		// The proper file settles what is meant.
		must(t, os.WriteFile(filepath.Join(string(etc), proper), nil, 0o644))
		wantArgs(t, etc, instance, "mount", dir, "--foreground")
	}
}

func TestOtherFilesAreNoObstacle(t *testing.T) {
	etc := newEtc(t, map[string]string{
		"llfeed/nowhere-my-data.conf~": watch, "llfeed/nowhere-my-data.conf.bak": watch, "llfeed/my-data.token": "",
		"llfeed/nowhere.conf": watch, "llfeed/sink/my-data.conf": "", "llfeed/elsewhere-files.conf": watch,
		"llfeed/nowhere-my-data2.conf": watch, `systemd/system/multi-user.target.wants/llfeed@nowhere-my\x2ddata2.service`: "",
	})
	wantArgs(t, etc, instance, "mount", dir, "--foreground")
	wantArgs(t, newEtc(t, nil), instance, "mount", dir, "--foreground")
}

func TestANameThatFitsTwoDirectories(t *testing.T) {
	const dashed, nested = `proc\x2dsys`, "proc-sys"
	etc := newEtc(t, map[string]string{"llfeed/proc-sys.conf": watch})
	wantArgs(t, etc, nested, "watch", "/proc/sys", "--foreground")
	wantRefusal(t, etc, dashed, "may be meant for /proc/sys")

	must(t, os.WriteFile(filepath.Join(etc.settingsDir(), dashed+".conf"), nil, 0o644))
	wantArgs(t, etc, dashed, "mount", "/proc-sys", "--foreground")
}

func TestTwoFilesMustAgree(t *testing.T) {
	const unescaped = "llfeed/nowhere-myx2ddata.conf"
	wantArgs(t, newEtc(t, map[string]string{proper: watch, unescaped: "# a copy\n" + watch}), instance, "watch", dir, "--foreground")
	wantRefusal(t, newEtc(t, map[string]string{proper: watch, unescaped: "MODE=mount"}), instance, "keep one of the two")
}

func TestUnreadableSettingsAreRefused(t *testing.T) {
	for words, makeFile := range map[string]func(path string) error{
		"no such file":       func(path string) error { return os.Symlink("gone", path) },
		"not a regular file": func(path string) error { return syscall.Mkfifo(path, 0o600) },
	} {
		etc := newEtc(t, map[string]string{"llfeed/sink/a.conf": ""})
		must(t, makeFile(filepath.Join(string(etc), proper)))
		wantRefusal(t, etc, instance, words)
	}
}

func TestSyntax(t *testing.T) {
	for text, options := range map[string][]string{
		"\ufeffMODE=watch\r\nOPTIONS=--name a\r\n":                   {"--name", "a"},
		"MODE=watch\rOPTIONS=--name a\r":                             {"--name", "a"},
		"\xff\xfeM\x00O\x00D\x00E\x00=\x00w\x00a\x00t\x00c\x00h\x00": nil,
		"# a\n; b\n\n  MODE = watch  \nOPTIONS=\n":                   nil,
		"MODE='watch'\nOPTIONS=\"--name 'a b'\"":                     {"--name", "a b"},
		"MODE=\"watch\"\nOPTIONS=--state \"/a b\" --name=c#d":        {"--state", "/a b", "--name=c#d"},
		"OPTIONS=--name \\\r\n  a\r\nMODE=watch":                     {"--name", "a"},
		"OPTIONS=\"--name\n\\\"a b\\\"\"\nMODE=watch":                {"--name", "a b"},
		"MODE=mount\nMODE=watch\nNATS_USER=u":                        nil,
	} {
		wantArgs(t, newEtc(t, map[string]string{proper: text}), instance, append([]string{"watch", dir, "--foreground"}, options...)...)
	}
	for text, words := range map[string]string{
		"MODE=wacth":           `MODE is "wacth"`,
		"MODE=":                `MODE is ""`,
		"MODE=watch # comment": "must be mount or watch",
		"\nmode=watch":         "line 2: unknown key mode; did you mean MODE?",
		"OPTION=--sync":        "did you mean OPTIONS?",
		"export MODE=watch":    "unknown key",
		"[Service]\n":          "line 1: it is not of the form KEY=VALUE",
		"MODE watch":           "not of the form",
		"OPTIONS=\"--sync\n":   "quote is not closed",
		"OPTIONS=--name 'a":    "quote is not closed",
		"DIR=data":             "absolute",
	} {
		wantRefusal(t, newEtc(t, map[string]string{proper: text}), instance, words)
	}
}

func TestTheFileOverridesADropIn(t *testing.T) {
	v, err := newEtc(t, map[string]string{proper: "OPTIONS=\nTZ=UTC"}).Load(instance, Defaults{Mode: "watch", Options: "--sync"})
	must(t, err)
	if v.Mode != "watch" || len(v.Options) != 0 || len(v.Env) != 1 || v.Env["TZ"] != "UTC" {
		t.Errorf("got %+v", v)
	}
}

func TestADirectoryWhoseNameIsNoVolumesGetsOne(t *testing.T) {
	long := "/nowhere/" + strings.Repeat("é", 100)
	etc := newEtc(t, map[string]string{"llfeed/long.conf": "DIR=" + long})
	wantArgs(t, etc, "long", "mount", long, "--foreground", "--name", strings.Repeat("é", 32))
	wantArgs(t, etc, `nowhere-a\x09b`, "mount", "/nowhere/a\tb", "--foreground", "--name", "ab")
}

func TestCheckEnvironment(t *testing.T) {
	path := filepath.Join(string(newEtc(t, map[string]string{"a": "\ufeffLLFEED_TEST_A=1\nLLFEED_TEST_B=2"})), "a")
	t.Setenv("LLFEED_TEST_B", "2")
	if err := CheckEnvironment(path); err == nil || !strings.Contains(err.Error(), "line 1: systemd has passed over LLFEED_TEST_A") {
		t.Errorf("got error %v", err)
	}
	t.Setenv("LLFEED_TEST_A", "1")
	must(t, CheckEnvironment(path))
	must(t, CheckEnvironment(path+".absent"))
}

func TestGeneratedDependencies(t *testing.T) {
	etc := newEtc(t, map[string]string{
		"llfeed/long.conf":            "DIR=/mnt/100% \"full\"\nOPTIONS=--state /fast/a --backing=/slow",
		"llfeed/nowhere-my-data.conf": "OPTIONS=--state=/fast/b",
		"llfeed/broken.conf":          "nonsense",
		"fstab": "/dev/a / ext4 defaults 0 0\n#none /old llfeed sync\n" +
			`/the\040files /srv/my-data/ llfeed nofail,state=/fast/c 0 0` + "\nnone /short llfeed\n",

		"systemd/system/multi-user.target.wants/llfeed@" + instance + ".service": "",
	})
	out := t.TempDir()
	must(t, etc.Generate(out))
	const order = "Wants=llfeed.target\nBefore=llfeed.target\n"
	for name, want := range map[string]string{
		"llfeed@long.service":             `RequiresMountsFor="/mnt/100%% \"full\""` + "\nRequiresMountsFor=\"/slow\"\nRequiresMountsFor=\"/fast/a\"\n",
		"llfeed@" + instance + ".service": "RequiresMountsFor=\"/nowhere/my-data\"\nRequiresMountsFor=\"/fast/b\"\n",
		`srv-my\x2ddata.mount`:            order + "RequiresMountsFor=\"/the files\"\nRequiresMountsFor=\"/fast/c\"\n",
		"short.mount":                     order,
		"old.mount":                       "",
		"-.mount":                         "",
		"llfeed@broken.service":           "",
	} {
		text, _ := os.ReadFile(filepath.Join(out, name+".d/llfeed.conf"))
		if _, got, _ := strings.Cut(string(text), "[Unit]\n"); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}

func TestOtherVariablesReachTheServer(t *testing.T) {
	etc := newEtc(t, map[string]string{proper: watch + "LFS_STATE_INDEX=/index\nLFS_VOLUME=data\nLANG=C\nHTTP_PROXY=proxy"})
	v, err := etc.Load(instance, Defaults{})
	must(t, err)
	if v.Mode != "watch" || len(v.Env) != 4 {
		t.Errorf("got %+v", v)
	}
	if len(v.Notes) != 3 || !strings.Contains(v.Notes[0], "line 3: the server does not use LFS_VOLUME") {
		t.Errorf("got notes %q", v.Notes)
	}
	for _, misplaced := range []string{"TYPE=watch", "WATCH=yes", "ARGS=--sync", "DIRECTORY=/srv"} {
		wantRefusal(t, newEtc(t, map[string]string{proper: misplaced}), instance, "unknown key")
	}
}

func TestASimilarNameAloneIsNoObstacle(t *testing.T) {
	for name, text := range map[string]string{
		"my-data.txt":  "/nowhere/my-data/payroll\n",
		"my-data.env":  "NATS_PASSWORD=secret\n",
		"my-data.conf": "DIR=/elsewhere\n" + watch,
	} {
		wantArgs(t, newEtc(t, map[string]string{"llfeed/" + name: text}), instance, "mount", dir, "--foreground")
	}
	for _, text := range []string{"DIR=" + dir + "/\n" + watch, "mode: watch\n", "OPTIONS=--sync\n"} {
		wantRefusal(t, newEtc(t, map[string]string{"llfeed/my-data.conf": text}), instance, "no unit reads it")
	}
	wantRefusal(t, newEtc(t, map[string]string{"llfeed/archive.cfg": "DIR=/elsewhere"}), "archive", "no unit reads it")
}

func TestADropInMayNameAFileOfItsOwn(t *testing.T) {
	etc := newEtc(t, map[string]string{"llfeed/my-data.conf": watch})
	t.Setenv("MODE", "mount")
	wantRefusal(t, etc, instance, "no unit reads it")
	t.Setenv("MODE", "watch")
	v, err := etc.Load(instance, Defaults{Mode: "watch"})
	must(t, err)
	if v.Mode != "watch" {
		t.Errorf("got %+v", v)
	}
}

func TestALaterEnvironmentFileOverridesTheSettings(t *testing.T) {
	const settings = "OPTIONS=--sync\nMODE=watch\n"
	t.Setenv("OPTIONS", "--name later")
	t.Setenv("MODE", "mount") // The unit's own value is no sign of a later file.
	etc := newEtc(t, map[string]string{"llfeed/nowhere-data.conf": settings, "llfeed/nowhere-marked.conf": "\ufeff" + settings})
	wantArgs(t, etc, "nowhere-data", "watch", "/nowhere/data", "--foreground", "--name", "later")
	// systemd has passed over this file's first line, so the variable comes from Environment=.
	wantArgs(t, etc, "nowhere-marked", "watch", "/nowhere/marked", "--foreground", "--sync")
}
