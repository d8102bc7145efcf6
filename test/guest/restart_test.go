//go:build guest

package guest

import (
	"fmt"
	"os"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func init() { roles["writer"] = harness.WriteUntilTold }

func TestNFSClientsWorkThroughTwentyRestarts(t *testing.T) {
	startNFS(t)
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode, FS: harness.NewFS(t, harness.Ext4, 0)})
		feed := v.NewFeed(format.Global)
		exportNFS(t, v.Dir)
		var writers []harness.Writer
		for _, version := range []string{"3", "4.2"} {
			client := mountNFS(t, v.Dir, "vers="+version)
			client.Mkdir(version)
			writers = append(writers, harness.Writer{Process: v.Child(harness.Root, "writer", client.Path(version), "200ms"), Dir: version})
		}
		control := v.Client()
		for range 20 {
			for _, w := range writers {
				w.AwaitRound()
			}
			harness.Check(t, control.Restart(harness.Context(t)))
		}
		for _, w := range writers {
			w.AwaitRound()
			w.Finish(t, v, func() []format.Entry { return v.Peek(feed) })
		}
		harness.WantLines(t, "problems", v.Status().Problems, nil)
	})
}

func TestAnSMBClientWorksThroughARestart(t *testing.T) {
	v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64<<20)})
	feed := v.NewFeed(format.Global, "--mask", "create")
	shareOverSMB(t, v)
	client := harness.NewTree(t, harness.Scratch(t))
	run(t, "mount", "-t", "cifs", "-o", "guest,cache=none", "//127.0.0.1/data", client.Dir).OK()
	t.Cleanup(func() { run(t, "umount", client.Dir).OK() })
	f := client.Open("open", os.O_WRONLY|os.O_CREATE)
	for _, text := range []string{"before ", "between ", "after"} {
		_, err := f.WriteString(text)
		harness.Check(t, err)
		v.Lfs("restart").OK()
	}
	harness.Check(t, f.Close())
	client.Mkdir("later")
	harness.Equal(t, "the file", v.Read("open"), "before between after")
	v.Expect(feed, "create open", "create later")
}

func TestAnUpgradeIsAnInstallAndAReload(t *testing.T) {
	type served struct {
		*harness.Volume
		unit, feed string
		pid        int
		open       *os.File
	}
	var volumes []served
	for _, mode := range []string{"mount", "watch"} {
		v := served{Volume: machineVolume(t, "/srv/up"+mode)}
		writeFile(t, "/etc/llfeed/srv-up"+mode+".conf", "MODE="+mode+"\nOPTIONS=--max-log 10M\n")
		v.unit = volumeUnit(t, v.Dir)
		systemctl(t, "start", v.unit)
		v.feed, v.pid = v.NewFeed(format.Global, "--mask", "write"), int(v.Status().PID)
		v.open = v.Open("open", os.O_WRONLY|os.O_CREATE)
		volumes = append(volumes, v)
	}
	run(t, "dpkg", "--force-unsafe-io", "-i", builtPackage).OK()
	for _, v := range volumes {
		harness.Equal(t, "the program after the install", programOf(t, v.pid), "/usr/bin/lfs (deleted)")
		systemctl(t, "reload", v.unit)
		harness.Equal(t, "the program after the reload", programOf(t, v.pid), "/usr/bin/lfs")
		harness.Equal(t, "the unit's process", unitProperty(t, v.unit, "MainPID"), fmt.Sprint(v.pid))
		harness.Equal(t, "the unit's state", unitProperty(t, v.unit, "ActiveState"), "active")
		harness.Equal(t, "the flag from the settings", v.Status().MaxLogBytes, 10<<20)
		_, err := v.open.WriteString("text")
		harness.Check(t, err)
		harness.Check(t, v.open.Close())
		v.Expect(v.feed, "write open")
		systemctl(t, "stop", v.unit)
		harness.Equal(t, "how the unit has ended", unitProperty(t, v.unit, "Result"), "success")
	}
}

func programOf(t *testing.T, pid int) string {
	t.Helper()
	program, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
	harness.Check(t, err)
	return program
}
