//go:build guest

package guest

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// example returns the block of the installed page on monitoring that has this text.
func example(t *testing.T, text string) string {
	t.Helper()
	page, err := os.ReadFile("/usr/share/doc/llfeed/docs/monitoring.md")
	harness.Check(t, err)
	for _, block := range regexp.MustCompile("(?s)```[^\n]*\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		if strings.Contains(block[1], text) {
			return block[1]
		}
	}
	t.Fatalf("the page has no example with %q", text)
	return ""
}

func TestTheLogrotateExampleKeepsAYear(t *testing.T) {
	v := machineVolume(t, "/srv/data")
	systemctl(t, "start", volumeUnit(t, v.Dir))
	v.NewFeed(format.Global, "--name", "audit", "--mask", "create")
	logs := harness.NewTree(t, "/var/log/llfeed")
	t.Cleanup(func() { harness.Check(t, os.RemoveAll(logs.Dir)) })
	disableAtEnd(t, "llfeed-log@audit.service")
	writeFile(t, "/etc/logrotate.d/llfeed", "")
	logs.Shell(harness.Root, example(t, "enable --now llfeed-log@")+example(t, "/etc/logrotate.d/llfeed")).OK()

	logged := func(name string) {
		v.Touch(name)
		harness.WaitFor(t, name+" to be logged", func() bool {
			text, _ := os.ReadFile(logs.Path("audit.jsonl"))
			return strings.Contains(string(text), v.Path(name))
		})
	}
	rotate := func() { run(t, "logrotate", "--force", "/etc/logrotate.conf").OK() }

	for day := 2; day <= 363; day++ {
		logs.Write(fmt.Sprintf("audit.jsonl.%d.gz", day), fmt.Sprint("day ", day))
	}
	logged("first")
	pid := unitProperty(t, "llfeed-log@audit", "MainPID")
	rotate()
	logged("second")
	rotate()
	logged("third")
	harness.Equal(t, "feedcat", unitProperty(t, "llfeed-log@audit", "MainPID"), pid)
	harness.Equal(t, "the oldest day", logs.Read("audit.jsonl.365.gz"), "day 363")
	wantInOrder(t, logs.Shell(harness.Root, "zcat -f audit.jsonl.2.gz audit.jsonl.1 audit.jsonl | jq -r .path").OK().Stdout,
		"/srv/data/first\n/srv/data/second\n/srv/data/third\n")

	// With nobody to signal, logrotate still succeeds.
	systemctl(t, "stop", "llfeed-log@audit")
	rotate()
}
