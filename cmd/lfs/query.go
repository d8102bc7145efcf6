package main

import (
	"cmp"
	"io"
	"strconv"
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

// answers is the output of a query that answers for each of its arguments, and goes on after
// an error. Lines are printed as they come, and JSON as one array at the end.
type answers[Object any] struct {
	env      *cli.Env
	json     bool
	objects  []Object
	failures cli.Failures
}

func newAnswers[Object any](env *cli.Env, o queryOptions) *answers[Object] {
	return &answers[Object]{env: env, json: o.json, objects: []Object{}, failures: cli.Failures{Env: env}}
}

// add gives one answer in both of its forms. line includes its ending.
func (a *answers[Object]) add(object Object, line string) error {
	if a.json {
		a.objects = append(a.objects, object)
		return nil
	}
	_, err := io.WriteString(a.env.Stdout, line)
	return err
}

// finish prints the JSON, if that is wanted, and returns the command's error.
func (a *answers[Object]) finish() error {
	if a.json {
		return cmp.Or(cli.PrintJSON(a.env.Stdout, a.objects), a.failures.Err())
	}
	return a.failures.Err()
}

// pathJSON is a path under the keys that it has in an entry.
type pathJSON struct {
	Path       string `json:"path"`
	PathBase64 []byte `json:"path_base64,omitempty"`
}

func newPathJSON(path string) pathJSON { return pathJSON{Path: path, PathBase64: cli.ExactBytes(path)} }

// timeJSON writes a time as entries do, and "" for none.
func timeJSON(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02T15:04:05.000000000Z")
}

// convertAll converts each element of a list. Like orEmpty, it never returns nil.
func convertAll[From, To any](from []From, convert func(From) To) []To {
	to := make([]To, len(from))
	for i, x := range from {
		to[i] = convert(x)
	}
	return to
}

// orEmpty returns a copy of a list that is never nil, so that JSON has [] where it is empty.
func orEmpty[T any](list []T) []T { return append([]T{}, list...) }

// timeoutCell is for a limit in time, of which 0 is none.
func timeoutCell(d time.Duration) cli.Cell {
	cell := cli.Cell{Human: cli.FormatDuration(d), Plain: strconv.FormatFloat(d.Seconds(), 'f', -1, 64)}
	if d == 0 {
		cell.Human = "off"
	}
	return cell
}

// lossCell is for a count that ought to be 0.
func lossCell(n uint64) cli.Cell {
	if n > 0 {
		return cli.Count(n).Styled(cli.Warning)
	}
	return cli.Count(n)
}
