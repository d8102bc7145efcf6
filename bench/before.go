package main

// With -before, an earlier build is measured beside the present one. Only times from one run
// can be compared, as the machine's speed drifts by more than most changes do.

import (
	"fmt"
	"strings"
)

const beforeSuffix = " (before)"

// addBefore puts the earlier build next to each subject that is llfeed.
func addBefore(subjects []subject) []subject {
	var all []subject
	for _, s := range subjects {
		if strings.HasPrefix(s.name, "lfs ") {
			all = append(all, subject{name: s.name + beforeSuffix, start: s.start, before: true})
		}
		all = append(all, s)
	}
	return all
}

// withBefore returns a part that first runs with the earlier build, if there is one.
func (r *rig) withBefore(part func() error) func() error {
	return func() error {
		if r.opts.before != "" {
			r.before = true
			err := part()
			r.before = false
			if err != nil {
				return err
			}
		}
		return part()
	}
}

// printChanges compares each subject's times with those of its earlier build.
func (r *rig) printChanges(chosen []subject, rs results) {
	titles := []string{"Time against before"}
	for _, w := range r.workloads() {
		titles = append(titles, w.name)
	}
	percent := func(now, before float64) string { return fmt.Sprintf("%+.1f%%", 100*(now/before-1)) }
	var rows [][]string
	for _, earlier := range chosen {
		name, isEarlier := strings.CutSuffix(earlier.name, beforeSuffix)
		if !isEarlier {
			continue
		}
		row := []string{name}
		var sumNow, sumBefore float64
		for _, w := range titles[1:] {
			now := rs.median(name, w)
			before := rs.median(earlier.name, w)
			row = append(row, percent(now, before))
			sumNow += now
			sumBefore += before
		}
		rows = append(rows, append(row, percent(sumNow, sumBefore)))
	}
	printTable(append(titles, "all"), rows)
}
