package llapi

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/rpc/rpctest"
)

// fourVolumes returns a target whose working directory holds one, one/inner, and
// three, whose volume is called two. The volume dead has no server.
func fourVolumes(t *testing.T) Target {
	top := scratch(t, "one/inner", "one/sub", "one-more", "three", "two")
	must(t, os.Symlink("one", top+"/link"))
	// Its sockets' paths are too long for a sockaddr_un.
	runtimeDir := top + "/" + strings.Repeat("r", 120)
	for name, dir := range map[string]string{"one": "/one", "inner": "/one/inner", "two": "/three"} {
		rpctest.Serve(t, runtimeDir, name, top+dir, &rpc.UnimplementedControlServer{})
	}
	rpctest.Announce(t, runtimeDir, "dead", top+"/two")
	return Target{RuntimeDir: runtimeDir, WorkDir: top}
}

func TestResolve(t *testing.T) {
	base := fourVolumes(t)
	for _, c := range []struct {
		target Target
		want   string
		errno  syscall.Errno
	}{
		{target: Target{Volume: "two", Path: "one", EnvVolume: "one"}, want: "two"},
		{target: Target{Volume: "link/sub"}, want: "one"},
		{target: Target{Path: "one/inner/missing", EnvVolume: "two"}, want: "inner"},
		{target: Target{Path: "link"}, want: "one"},
		{target: Target{EnvVolume: "two", WorkDir: "/one"}, want: "two"},
		{target: Target{WorkDir: "/one/sub"}, want: "one"},
		{target: Target{Path: "two/f"}, want: "dead"},
		{target: Target{Path: "one-more"}, errno: syscall.EXDEV},
		{target: Target{Volume: "typo", WorkDir: "/one"}, errno: syscall.ENOTCONN},
		{errno: syscall.EINVAL},
	} {
		target := c.target
		target.RuntimeDir, target.WorkDir = base.RuntimeDir, base.WorkDir+target.WorkDir
		v, err := Resolve(target)
		if v.Name != c.want || format.ErrnoOf(err) != c.errno {
			t.Errorf("%+v: got %q, %v; want %q, errno %d", c.target, v.Name, err, c.want, c.errno)
		}
		if err != nil && !strings.Contains(err.Error(), "inner at ") {
			t.Errorf("%+v: %q does not list the candidates", c.target, err)
		}
	}
}

func TestOnlyRunningVolumeIsChosen(t *testing.T) {
	target := Target{RuntimeDir: t.TempDir()}
	rpctest.Announce(t, target.RuntimeDir, "dead", "/dead")
	stop := rpctest.Serve(t, target.RuntimeDir, "live", "/live", &rpc.UnimplementedControlServer{})
	v, err := Resolve(target)
	if err != nil || v.Name != "live" {
		t.Fatalf("got %+v, %v", v, err)
	}
	stop()
	if _, err := Resolve(target); !errors.Is(err, syscall.ENOTCONN) {
		t.Errorf("Resolve with no server: %v", err)
	}
	if _, err := Dial(v); !errors.Is(err, syscall.ENOTCONN) {
		t.Errorf("Dial with no server: %v", err)
	}
}

func TestResolveTop(t *testing.T) {
	target := fourVolumes(t)
	for dir, want := range map[string]string{
		"one/": "one", "link": "one", "inner": "inner", "one/sub/..": "one",
		"two":     "dead", // The directory wins over another volume's name.
		"one/sub": "", "one/missing": "", "one-more": "", "": "",
	} {
		if v, err := ResolveTop(target, dir); v.Name != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v; want %q", dir, v.Name, err, want)
		}
	}
}

func TestResolveFeed(t *testing.T) {
	target := fourVolumes(t)
	target.EnvVolume = "two"
	feedDir := rpc.HomeOf(target.RuntimeDir, "one").FeedDir()
	must(t, os.Mkdir(feedDir, 0o755))
	must(t, os.Mkdir(target.WorkDir+"/one/.lustre", 0o755))
	must(t, os.Symlink(feedDir, target.WorkDir+"/one/.lustre/feed"))
	for feed, want := range map[string]string{
		"f": "two", "link/.lustre/feed/f": "one", feedDir + "/f": "one", "two/.lustre/feed/f": "dead",
		"one/sub/f": "", "one/.lustre/feed/": "",
	} {
		v, name, err := ResolveFeed(target, feed)
		if want == "" && !errors.Is(err, syscall.EINVAL) || want != "" && (v.Name != want || name != "f") {
			t.Errorf("%q: got %q on %q, %v; want it on %q", feed, name, v.Name, err, want)
		}
	}
}

func TestPoolDialsEachVolumeOnce(t *testing.T) {
	pool, err := NewPool(fourVolumes(t))
	must(t, err)
	defer pool.Close()
	var clients []*Client
	for _, path := range []string{"one/a", "three/a", "one/sub/b"} {
		client, err := pool.ForPath(path)
		must(t, err)
		clients = append(clients, client)
	}
	if clients[0] != clients[2] || clients[1].Volume().Name != "two" {
		t.Errorf("clients for %v, %v and %v", clients[0].Volume(), clients[1].Volume(), clients[2].Volume())
	}
}
