package daemon

import "testing"

func TestWhichServicesKeepTheirServer(t *testing.T) {
	const lfs, script = 100, 99
	for s, want := range map[service]bool{
		{}:                              false,
		{kind: "forking"}:               true,
		{kind: "oneshot", mainPID: lfs}: false,
		{kind: "oneshot", remains: true, mainPID: lfs}:    true,
		{kind: "oneshot", remains: true, mainPID: script}: false,
	} {
		if got := s.ownsDaemonOf(lfs); got != want {
			t.Errorf("%+v: got %v, want %v", s, got, want)
		}
	}
}
