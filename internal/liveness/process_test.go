package liveness

import (
	"testing"
	"testing/fstest"
)

func TestProcessState(t *testing.T) {
	const sleeping = "Name:\tlfs\nState:\tS (sleeping)\n"
	for _, c := range []struct {
		want  string
		files map[string]string
	}{
		{"is stopped; 'kill -CONT 7' continues it", map[string]string{"proc/7/status": "Name:\tlfs\nState:\tT (stopped)\n"}},
		{"is stopped by a debugger", map[string]string{"proc/7/status": "Name:\tlfs\nState:\tt (tracing stop)\n"}},
		{"is frozen with its cgroup", map[string]string{
			"proc/7/status": sleeping, "proc/7/cgroup": "0::/system.slice/a:b.service\n",
			"sys/fs/cgroup/system.slice/a:b.service/cgroup.events": "populated 1\nfrozen 1\n",
		}},
		{"is frozen with its cgroup", map[string]string{
			"proc/7/status": sleeping, "proc/7/cgroup": "6:freezer:/box\n0::/\n", "sys/fs/cgroup/freezer/box/freezer.state": "FROZEN\n",
		}},
		{"does not answer", map[string]string{
			"proc/7/status": sleeping, "proc/7/cgroup": "0::/box\n", "sys/fs/cgroup/box/cgroup.events": "populated 1\nfrozen 0\n",
		}},
		{"does not answer", nil},
	} {
		root := fstest.MapFS{}
		for name, text := range c.files {
			root[name] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := processState(root, 7); got != c.want {
			t.Errorf("with %q: got %q, want %q", c.files, got, c.want)
		}
	}
}
