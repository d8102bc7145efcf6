package operations

import (
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestServerTellsOfItsLife(t *testing.T) {
	for name, background := range map[string]bool{"foreground": false, "detached": true} {
		t.Run(name, func(t *testing.T) {
			v := harness.New(t, harness.Options{Background: background})
			socket := filepath.Join(v.Outside, "notify")
			manager, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: socket})
			harness.Check(t, err)
			defer manager.Close()
			wantNotification := func(want string) {
				t.Helper()
				buf := make([]byte, 256)
				harness.Check(t, manager.SetReadDeadline(time.Now().Add(harness.Patience)))
				n, err := manager.Read(buf)
				harness.Check(t, err)
				harness.Equal(t, "notification", string(buf[:n]), want)
			}
			v.Wrapper = []string{"env", "NOTIFY_SOCKET=" + socket}

			v.Start()
			wantNotification(fmt.Sprintf("READY=1\nMAINPID=%d", v.Status().PID))
			v.NewFeed(format.Global)
			v.Crash()
			wantNotification(fmt.Sprintf("READY=1\nMAINPID=%d", v.Status().PID))
			v.Stop()
			wantNotification("STOPPING=1")

			var messages []string
			for _, m := range regexp.MustCompile(`(?m)^time=\S+ level=INFO msg=(started|stopped|recovering after="[^"]*")`).FindAllStringSubmatch(v.ServerLog(), -1) {
				messages = append(messages, m[1])
			}
			harness.WantLines(t, "the log", messages, []string{"started", `recovering after="the server died"`, "started", "stopped"})
		})
	}
}
