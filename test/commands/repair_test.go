package commands

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// A repair needs root, so test/released cannot see the keys that only a repair prints.
func TestRepairKeepsItsJSONKeys(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.NewFileset("set")
	v.Stop()
	harness.Check(t, os.WriteFile(filepath.Join(v.StateDir(), "definitions.db"), []byte("damage"), 0o600))
	var result struct {
		Lost   []string `json:"lost"`
		Copies string   `json:"copies"`
	}
	v.Lfs("check", v.Dir, "--repair", "--json").OK().JSON(&result)
	harness.Equal(t, "copies", result.Copies, filepath.Join(v.StateDir(), "damaged"))
	harness.WantLines(t, "lost", result.Lost, []string{"all filesets and feeds"})
}
