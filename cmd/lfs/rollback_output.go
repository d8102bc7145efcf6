package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type rollbackJSON struct {
	DryRun  bool             `json:"dry_run"`
	To      boundaryJSON     `json:"to"`
	Before  boundaryJSON     `json:"before,omitzero"`
	Changes []differenceJSON `json:"changes"`
}

type differenceJSON struct {
	Action llapi.Action `json:"action"`
	Kind   string       `json:"kind"`
	pathJSON
	From       string `json:"from,omitempty"`
	FromBase64 []byte `json:"from_base64,omitempty"`
}

func newDifferenceJSON(d llapi.Difference) differenceJSON {
	return differenceJSON{
		Action: d.Action, Kind: format.KindOf(d.Mode), pathJSON: newPathJSON(d.Path),
		From: d.From, FromBase64: cli.ExactBytes(d.From),
	}
}

func printRollbackJSON(env *cli.Env, r llapi.RollbackResult, dryRun bool) error {
	return cli.PrintJSON(env.Stdout, rollbackJSON{
		DryRun: dryRun, To: newBoundaryJSON(r.To), Before: newBoundaryJSON(r.Before),
		Changes: convertAll(r.Differences, newDifferenceJSON),
	})
}

func (o *rollbackOptions) printPlan(env *cli.Env, plan llapi.RollbackResult) error {
	if o.json {
		return printRollbackJSON(env, plan, true)
	}
	defer env.Notef("%s", describePlan(plan))
	return printDifferences(env, plan.Differences)
}

func printDifferences(env *cli.Env, list []llapi.Difference) error {
	if len(list) == 0 {
		return nil
	}
	table := cli.Table{Columns: []cli.Column{
		{Title: "ACTION"}, {Title: "KIND"}, {Title: "PATH", Shrinks: true}, {Title: "FROM", Shrinks: true},
	}}
	for _, d := range list {
		table.Add(cli.Text(string(d.Action)), cli.Text(format.KindOf(d.Mode)), cli.Text(d.Path), cli.Text(d.From))
	}
	return table.Print(env.Stdout)
}

func (o *rollbackOptions) printResult(env *cli.Env, r llapi.RollbackResult) error {
	if o.json {
		return printRollbackJSON(env, r, false)
	}
	fmt.Fprintf(env.Stdout, "Rolled back to %s: %s\n", describeBoundary(r.To), countDifferences(r))
	if len(r.Differences) == 0 {
		return nil
	}
	what := "roll back"
	if o.path != "" {
		what += " the same path"
	}
	fmt.Fprintf(env.Stdout, "To undo that, %s with --to %d\n", what, r.Before.Epoch)
	return nil
}

func describePlan(plan llapi.RollbackResult) string {
	return fmt.Sprintf("going back to %s would mean: %s", describeBoundary(plan.To), countDifferences(plan))
}

func describeBoundary(b llapi.Boundary) string {
	return fmt.Sprintf("%s (epoch %d)", b.Time.Local().Format("2006-01-02 15:04:05.000"), b.Epoch)
}

func countDifferences(r llapi.RollbackResult) string {
	counts := map[llapi.Action]uint64{}
	for _, d := range r.Differences {
		counts[d.Action]++
	}
	var parts []string
	add := func(action llapi.Action, words string) {
		if n := counts[action]; n > 0 {
			parts = append(parts, cli.FormatCount(n)+" "+words)
		}
	}
	add(llapi.ActionRestore, "restored")
	add(llapi.ActionRemove, "removed")
	add(llapi.ActionRename, "renamed")
	add(llapi.ActionContent, "with old content")
	add(llapi.ActionAttrib, "with old attributes")
	return cmp.Or(strings.Join(parts, ", "), "no change")
}
