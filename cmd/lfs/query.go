package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

// queryOptions are those of every command that only reports.
type queryOptions struct {
	json bool
}

func (o *queryOptions) addFlags(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.json, "json", false, "print JSON")
}

// printList prints a table or, where an empty one would puzzle a person, a hint.
func printList(env *cli.Env, table *cli.Table, ifEmpty string) error {
	if len(table.Rows) == 0 && env.Stdout.Terminal {
		env.Notef("%s", ifEmpty)
		return nil
	}
	return table.Print(env.Stdout)
}

// pathJSON is a path under the keys that it has in an entry.
type pathJSON struct {
	Path       string `json:"path"`
	PathBase64 []byte `json:"path_base64,omitempty"`
}

func newPathJSON(path string) pathJSON { return pathJSON{path, cli.ExactBytes(path)} }

// timeJSON writes a time as entries do, and "" for none.
func timeJSON(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02T15:04:05.000000000Z")
}

// convertAll never returns nil, so that JSON has [] where a list is empty.
func convertAll[From, To any](from []From, convert func(From) To) []To {
	to := make([]To, len(from))
	for i, x := range from {
		to[i] = convert(x)
	}
	return to
}

// orEmpty does the same for a list that needs no converting.
func orEmpty[T any](list []T) []T { return append([]T{}, list...) }
