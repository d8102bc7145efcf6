package operations

import (
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// scrape returns the samples by name and labels, leaving out the volume's label.
func scrape(t *testing.T, address string) map[string]float64 {
	t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: harness.Patience}
	response, err := client.Get("http://" + address + "/metrics")
	harness.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	harness.Check(t, err)
	harness.Equal(t, "HTTP status", response.StatusCode, http.StatusOK)
	samples := map[string]float64{}
	for line := range strings.Lines(strings.NewReplacer(`,volume="vol"`, "", `{volume="vol"}`, "").Replace(string(body))) {
		if name, value, _ := strings.Cut(strings.TrimSpace(line), " "); strings.HasPrefix(name, "lfs_") {
			samples[name], err = strconv.ParseFloat(value, 64)
			harness.Check(t, err)
		}
	}
	return samples
}

func wantSamples(t *testing.T, samples, want map[string]float64) {
	t.Helper()
	for name, value := range want {
		if got, found := samples[name]; !found || got != value {
			t.Errorf("want %s %v among %v", name, value, samples)
		}
	}
}

func TestMetricsAndStatusFollowAFeed(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode, Flags: []string{"--metrics", "127.0.0.1:0"}})
		address := v.Status().Metrics
		v.NewFeed(format.Global, "--name", "small", "--mask", "create,delete", "--abort-size", "3")
		v.Mkdir("a", "b")
		v.Remove("a")
		v.Peek("small")
		samples := scrape(t, address)
		wantSamples(t, samples, map[string]float64{
			`lfs_operations_total{type="create"}`: 2, `lfs_operations_total{type="unlink"}`: 1, `lfs_operations_total{type="read"}`: 0,
			`lfs_feed_backlog_entries{feed="small"}`: 3, `lfs_feed_aborted{feed="small"}`: 0, "lfs_aborts_total": 0, "lfs_problems": 0,
		})
		for _, name := range []string{
			`lfs_feed_backlog_age_seconds{feed="small"}`, "lfs_log_bytes", "lfs_log_limit_bytes",
			"lfs_commit_duration_seconds_sum", "lfs_commit_duration_seconds_count",
		} {
			if samples[name] <= 0 {
				t.Errorf("%s is %v", name, samples[name])
			}
		}
		v.Lfs("status", "--check").OK()

		v.Mkdir("c")
		harness.WaitFor(t, "the abort", func() bool { return v.FeedInfo("small").Aborted })
		wantSamples(t, scrape(t, address), map[string]float64{`lfs_feed_aborted{feed="small"}`: 1, "lfs_aborts_total": 1, "lfs_problems": 1})
		status := v.Lfs("status").OK().Stdout
		for _, want := range []string{"create=3,unlink=1,admin=1", "commit_time", "aborts", address} {
			if !strings.Contains(status, want) {
				t.Errorf("want %q in\n%s", want, status)
			}
		}
		v.Lfs("status", "--check").Fails(unix.EUCLEAN, "volume vol", "lfs feed resume small")

		v.Drain("small")
		v.Lfs("feed", "resume", "small").OK()
		v.Drain("small")
		wantSamples(t, scrape(t, address), map[string]float64{
			`lfs_feed_gaps_total{feed="small"}`: 1, `lfs_feed_backlog_entries{feed="small"}`: 0,
			`lfs_feed_backlog_age_seconds{feed="small"}`: 0, "lfs_problems": 0,
		})
		v.Lfs("status", "--check").OK()
	})
}

func TestUnusableMetricsAddressFailsTheStart(t *testing.T) {
	v := harness.New(t, harness.Options{})
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	defer busy.Close()
	for address, errno := range map[string]unix.Errno{
		busy.Addr().String(): unix.EADDRINUSE, "9477": unix.EINVAL, "127.0.0.1:": unix.EINVAL, "127.0.0.1:99999": unix.EINVAL,
	} {
		v.Lfs("mount", v.Dir, "--metrics", address).Fails(errno, "--metrics", address)
	}
	harness.WantLines(t, "mounts", v.Mounts(), nil)
	if _, err := os.Stat(v.StateDir()); !os.IsNotExist(err) {
		t.Errorf("a failed start left its state directory: %v", err)
	}
}

func TestNothingListensByDefault(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	proc := "/proc/" + strconv.Itoa(int(v.Status().PID))
	tcp, err := os.ReadFile(proc + "/net/tcp")
	harness.Check(t, err)
	tcp6, _ := os.ReadFile(proc + "/net/tcp6") // The kernel may lack IPv6.
	fds, err := os.ReadDir(proc + "/fd")
	harness.Check(t, err)
	for _, fd := range fds {
		target, _ := os.Readlink(proc + "/fd/" + fd.Name()) // It may have been closed since.
		if inode, found := strings.CutPrefix(strings.TrimSuffix(target, "]"), "socket:["); found && strings.Contains(string(tcp)+string(tcp6), " "+inode+" ") {
			t.Errorf("descriptor %s of the server is a TCP socket", fd.Name())
		}
	}
}

func TestCheckFindsADeadServerBesideALiveOne(t *testing.T) {
	live := harness.Start(t, harness.Options{})
	dead := harness.Start(t, harness.Options{Name: "other", Beside: live})
	dead.Kill()
	live.Lfs("status").OK()
	live.Lfs("status", "--check").Fails(unix.ENOTCONN, "volume other")
	live.Lfs("status", "--check", live.Dir).OK()
}
