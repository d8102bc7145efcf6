package cli

import "testing"

func TestClosest(t *testing.T) {
	candidates := []string{"list", "destroy", "getinfo", "GLOBAL", "a"}
	for word, want := range map[string]string{
		"lsit": "list", "dsetroy": "destroy", "get": "getinfo", "global": "GLOBAL", "lst": "list", "b": "", "rename": "", "": "",
	} {
		if got, _ := Closest(word, candidates); got != want {
			t.Errorf("Closest(%q) = %q, want %q", word, got, want)
		}
	}
}
