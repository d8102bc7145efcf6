package watchtest

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"strings"
)

// Workload is random work on very few names, so that many of its events merge.
type Workload struct {
	Rand  *rand.Rand
	Model *Model
	// Verbs are the commands to choose from. One that is listed twice is twice as likely.
	Verbs []string
	// Prefix begins every path, and up to Depth names follow it.
	Prefix  string
	Depth   int
	Threads int
	// Names is how many names a directory has to choose from. Zero means four.
	Names int
	// Log has a line for each command that was done. A test can add its own.
	Log []string
}

// Do runs this many commands, or fewer if hardly any is possible.
func (w *Workload) Do(commands int) {
	for tries := 0; commands > 0 && tries < 1000; tries++ {
		if w.Model.Holder != 0 && w.Rand.IntN(20) == 0 {
			w.Model.Release()
		}
		w.Model.Queue.Thread = int32(1 + w.Rand.IntN(w.Threads))
		verb := w.Verbs[w.Rand.IntN(len(w.Verbs))]
		command := verb + " " + w.path()
		if verb == "mv" || verb == "ln" || verb == "swap" {
			command += " " + w.path()
		}
		if w.Model.Run(command) {
			w.Log = append(w.Log, fmt.Sprintf("%d: %s", w.Model.Queue.Thread, command))
			commands--
		}
	}
}

func (w *Workload) path() string {
	names := make([]string, 1+w.Rand.IntN(w.Depth))
	for i := range names {
		names[i] = string(rune('a' + w.Rand.IntN(cmp.Or(w.Names, 4))))
	}
	return w.Prefix + strings.Join(names, "/")
}
