package backend

import (
	"os"
	"path/filepath"
	"testing"
)

func TestFirstStepFollowsLinksAsTheKernelWould(t *testing.T) {
	top, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	volume := filepath.Join(top, "vol")
	for name, target := range map[string]string{"absolute": volume + "/bin", "relative": "vol/bin", "loop": "loop"} {
		if err := os.Symlink(target, filepath.Join(top, name)); err != nil {
			t.Fatal(err)
		}
	}
	for path, want := range map[string]string{
		"vol/lfs":      volume + "/lfs",
		"absolute/lfs": volume + "/bin/lfs",
		"relative/lfs": volume + "/bin/lfs",
		"vol/../lfs":   top + "/lfs", // The lookup enters the volume, though it ends outside.
		"vol-2/lfs":    "",
		"loop/lfs":     "",
	} {
		got, _ := firstStep(top+"/"+path, func(step string) bool { return step == volume })
		if got != want {
			t.Errorf("%s: got %q, want %q", path, got, want)
		}
	}
}
