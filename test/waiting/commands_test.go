package waiting

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// usages returns the usage line of each command at or below this one, without "lfs".
func usages(v *harness.Volume, command ...string) (lines []string) {
	help := v.Lfs(slices.Concat(command, []string{"--help"})...).OK().Stdout
	_, rest, _ := strings.Cut(help, "Usage:\n  lfs ")
	if !strings.Contains(rest, " [command]\n") {
		usage, _, _ := strings.Cut(rest, "\n")
		return []string{usage}
	}
	for _, line := range v.Lfs(slices.Concat([]string{"__complete"}, command, []string{""})...).OK().Lines() {
		name, _, isCommand := strings.Cut(line, "\t")
		if isCommand && name != "help" && name != "completion" {
			lines = append(lines, usages(v, slices.Concat(command, []string{name})...)...)
		}
	}
	return lines
}

// arguments fills in the placeholders of a usage line.
func arguments(t *testing.T, v *harness.Volume, usage, fid string) (args []string) {
	values := map[string]string{
		"DIR": v.Dir, "PATH": v.Path("unseen/file"), "SOURCE": v.Path("unseen"), "DEST": v.Path("other"),
		"NAME": "name", "FEED": "feed", "FILESET": "set", "REPLICA": "copy", "SERVER": "other", "VOLUME": v.Name, "MDTNAME": v.Name,
		"FID": fid, "ID": "cl1", "STARTREC": "1", "ENDREC": "1", "LOG": "1", "MARK|EPOCH|TIME|DURATION": "1h",
		"COMMAND": "true", "ARG": "x", "URL": "nats://127.0.0.1:1", "DSN": "host=" + v.Outside,
	}
	for _, word := range strings.Fields(strings.NewReplacer("[flags]", "", "[", "", "]", "", "...", "").Replace(usage)) {
		if value, isPlaceholder := values[word]; isPlaceholder {
			word = value
		} else if word != strings.ToLower(word) {
			t.Fatalf("lfs %s: this test has no value for %s", usage, word)
		}
		args = append(args, word)
	}
	return args
}

func wantGaveUp(t *testing.T, p *harness.Process, pid uint32) {
	t.Helper()
	r := p.Wait()
	notice := fmt.Sprintf("waiting for volume vol; its server, process %d, is stopped", pid)
	if r.Code != int(syscall.ETIMEDOUT) || strings.Count(r.Stderr, notice) != 1 || !strings.Contains(r.Stderr, "no answer in") {
		t.Errorf("want one notice, an error and ETIMEDOUT from %v", r)
	}
}

// prepareIn has a shell enter a directory, which it could not do later. start makes it run a command.
func prepareIn(t *testing.T, v *harness.Volume, dir, program string, args ...string) (p *harness.Process, start func()) {
	t.Helper()
	cmd := v.Command("sh", append([]string{"-c", `read line; exec "$@"`, "sh", harness.Built(t, "bin/"+program)}, args...)...)
	cmd.Dir = dir
	stdin, err := cmd.StdinPipe()
	harness.Check(t, err)
	return harness.Spawn(t, cmd), func() { stdin.Close() }
}

func TestEveryCommandSaysThatItWaitsAndGivesUp(t *testing.T) {
	t.Parallel()
	v := harness.Start(t, harness.Options{})
	pid, fid := v.Status().PID, v.FID(".").String()
	commands := []*exec.Cmd{
		v.Command("feedcat", "feed"),
		v.Command("feedcat", v.FeedPath("feed"), "--drain"),
		v.Command("feedcat", "feed", "--output", v.Path("out")),
		v.Command("lfs", "fileset", "add", "set", "--from", v.Path("list")),
		v.Command("lfs", "status", "--check"),
		v.Command("lfs", "umount", v.Name, "--force"),
		v.Command("lfs", "mount", v.Dir, "--foreground"),
		v.Command("lfs", "mount", v.Dir, "--if-not-exists"),
		v.Command("lfs", "check", "--state", v.StateDir()),
		v.Command("lfs", "path2fid", v.Path("a/1"), v.Path("b/2"), v.Path("c/3")),
	}
	lines := usages(v)
	if len(lines) < 40 {
		t.Fatalf("found only these commands: %q", lines)
	}
	for _, usage := range lines {
		if strings.HasPrefix(usage, "feed aside ") {
			continue // It reads only the runner's own files.
		}
		commands = append(commands, v.Command("lfs", arguments(t, v, usage, fid)...))
	}
	v.Mkdir("sub")
	inside, startInside := prepareIn(t, v, v.Path("sub"), "lfs", "feed", "list")
	relative, startRelative := prepareIn(t, v, v.Path("sub"), "lfs", "getsom", "file")
	completion, startCompletion := prepareIn(t, v, v.Path("sub"), "lfs", "__complete", "feed", "destroy", "")

	v.Paused(func() {
		// A lookup of the same name would queue behind this one, where no signal ends it.
		earlier := harness.Spawn(t, v.Command("stat", v.Path("unseen")))
		harness.WaitFor(t, "stat to wait for the server", func() bool {
			place, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", earlier.PID()))
			return strings.Contains(string(place), "request") || strings.Contains(string(place), "fuse")
		})
		startInside()
		startRelative()
		startCompletion()
		processes := []*harness.Process{inside, relative}
		for _, cmd := range commands {
			processes = append(processes, harness.Spawn(t, cmd))
		}
		if r := completion.Wait().OK(); strings.Contains(r.Stderr, "volume") {
			t.Errorf("completion must print no message: %v", r)
		}
		for _, p := range processes {
			wantGaveUp(t, p, pid)
		}
	})
	harness.Equal(t, "filesets made by commands that gave up", v.Status().Filesets, 0)
}

func TestAStoppedServerHoldsUpNoOtherVolume(t *testing.T) {
	t.Parallel()
	v := harness.Start(t, harness.Options{Mode: harness.Watch})
	other := harness.Start(t, harness.Options{Name: "other", Beside: v, Flags: []string{"--listen", "127.0.0.1:0"}})
	pid, feed := v.Status().PID, other.NewFeed(format.Global, "--mask", "create")
	other.Lfs("replica", "add", "absent", "--fileset", format.Global).OK()
	idle := harness.Spawn(t, other.Command("feedcat", "--volume", other.Name, feed, "--count", "1"))
	long := harness.Spawn(t, other.Command("lfs", "--volume", other.Name, "replica", "wait", "absent", "--timeout", "13s"))

	v.Paused(func() {
		all := harness.Spawn(t, v.Command("lfs", "status"))
		checked := harness.Spawn(t, v.Command("lfs", "status", "--check"))
		again := harness.Spawn(t, v.Command("lfs", "watch", v.Dir, "--if-not-exists"))
		stop := harness.Spawn(t, v.Command("lfs", "umount", v.Dir))
		other.Lfs("path2fid", other.Dir).OK()
		for _, p := range []*harness.Process{checked, again, stop} {
			wantGaveUp(t, p, pid)
		}
		if r := all.Wait().OK(); !strings.Contains(r.Stdout, other.Dir) || !strings.Contains(r.Stderr, "volume vol: no answer in") {
			t.Errorf("want one volume shown and one reported: %v", r)
		}
	})

	// These two have heard nothing for longer than the limit, from a server that is alive.
	long.Wait().Fails(syscall.ETIMEDOUT, "has not caught up in 13s")
	other.Write("late", "")
	harness.Equal(t, "stderr of an idle feedcat", idle.Wait().OK().Stderr, "")
}

func TestAServerStopsUnderItsClients(t *testing.T) {
	t.Parallel()
	v := harness.Start(t, harness.Options{Flags: []string{"--listen", "127.0.0.1:0"}})
	pid := v.Status().PID
	v.Lfs("replica", "add", "absent", "--fileset", format.Global).OK()
	var feeds []string
	for range 4 {
		feeds = append(feeds, v.NewFeed(format.Global, "--mask", "create"))
	}
	v.Write("first", "text")
	call := harness.Spawn(t, v.Command("lfs", "replica", "wait", "absent"))
	follower := harness.Spawn(t, v.Command("feedcat", feeds[0]))
	runner := func(feed, script string, flags ...string) *harness.Process {
		args := slices.Concat([]string{"feed", "run", feed, "--state", v.Outside + "/" + feed}, flags, []string{"--", "sh", "-c", script, "sh", "{}"})
		return harness.Spawn(t, v.Command("lfs", args...))
	}
	service, stopped := runner(feeds[1], `echo "$1"`), runner(feeds[2], `echo "$1"`)
	drain := runner(feeds[3], `echo "$1"; while [ ! -e `+v.Outside+`/go ]; do sleep 0.2; done`, "--drain")
	for _, p := range []*harness.Process{follower, service, stopped, drain} {
		p.WaitForOutput("first")
	}

	v.Paused(func() {
		harness.Check(t, os.WriteFile(v.Outside+"/go", nil, 0o644))
		for _, p := range []*harness.Process{call, follower, drain} {
			wantGaveUp(t, p, pid)
		}
		stopped.Signal(syscall.SIGTERM)
		if r := stopped.Wait(); r.Code < 0 || !strings.Contains(r.Stderr, "waiting for volume vol") {
			t.Errorf("want a runner to wait, and to end when told: %v", r)
		}
	})

	v.Write("second", "text")
	service.WaitForOutput("second")
	service.Signal(syscall.SIGTERM)
	r := service.Wait().OK()
	harness.WantLines(t, "runs", r.Lines(), []string{v.Path("first"), v.Path("second")})
	if !strings.Contains(r.Stderr, "waiting for volume vol") || !strings.Contains(r.Stderr, "volume vol answers again") {
		t.Errorf("want the wait and its end reported: %v", r)
	}
}
