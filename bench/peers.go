package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"
)

// results are times, by subject and workload.
type results map[string]map[string][]time.Duration

func (rs results) median(subject, workload string) float64 {
	if samples := rs[subject][workload]; len(samples) > 0 {
		return median(samples).Seconds()
	}
	return 0
}

func (r *rig) comparePeers() error {
	chosen := slices.DeleteFunc(subjects(), func(s subject) bool { return !r.opts.subjects.MatchString(s.name) })
	if r.opts.before != "" {
		chosen = addBefore(chosen)
	}
	rs := results{}
	for round := range r.opts.rounds {
		order := slices.Clone(chosen)
		if round%2 == 1 {
			slices.Reverse(order)
		}
		for _, s := range order {
			fmt.Fprintf(os.Stderr, "round %d of %d: %s\n", round+1, r.opts.rounds, s.name)
			if rs[s.name] == nil {
				rs[s.name] = map[string][]time.Duration{}
			}
			if err := r.measure(s, rs[s.name]); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	r.printPeers(chosen, rs)
	if r.opts.before != "" {
		r.printChanges(chosen, rs)
	}
	r.noteRatios(rs)
	if r.opts.chart == "" {
		return nil
	}
	return os.WriteFile(r.opts.chart, drawChart(chosen, rs), 0o644)
}

func (r *rig) measure(s subject, times map[string][]time.Duration) (err error) {
	r.before = s.before
	defer func() { r.before = false }()
	dir, err := r.newDir()
	if err != nil {
		return err
	}
	at, err := s.start(r, dir)
	defer func() {
		if at.stop != nil {
			err = errors.Join(err, at.stop())
		}
		err = errors.Join(err, os.RemoveAll(dir))
	}()
	creations := 0
	for _, w := range r.workloads() {
		if err == nil && w.prepare != nil {
			err = w.prepare(dir)
		}
		if err != nil {
			return err
		}
		var took time.Duration
		took, err = r.timed(func() error { return w.run(dir) })
		times[w.name] = append(times[w.name], took)
		creations += w.creations
		if err == nil && at.check != nil {
			err = at.check(creations)
		}
	}
	return err
}

func (r *rig) printPeers(chosen []subject, rs results) {
	titles := []string{"Seconds (× plain)"}
	for _, w := range r.workloads() {
		titles = append(titles, w.name)
	}
	var rows [][]string
	for _, s := range chosen {
		row := []string{s.name}
		for _, w := range titles[1:] {
			cell := fmt.Sprintf("%.2f", rs.median(s.name, w))
			if base := rs.median(plain, w); base > 0 && s.name != plain {
				cell += fmt.Sprintf(" (%.1f)", rs.median(s.name, w)/base)
			} else {
				cell = fmt.Sprintf("%.3f", rs.median(s.name, w))
			}
			row = append(row, cell)
		}
		rows = append(rows, row)
	}
	printTable(titles, rows)
}

func (r *rig) noteRatios(rs results) {
	times := func(ratio float64) string { return fmt.Sprintf("%.2f×", ratio) }
	share := func(ratio float64) string { return fmt.Sprintf("%.0f%%", 100*ratio) }
	extra := func(ratio float64) string { return fmt.Sprintf("%+.0f%%", 100*(ratio-1)) }
	small := []string{unpack, churnOne, churnFour}
	compare := func(measure, of, against string, show func(float64) string, workloads ...string) {
		var figures []string
		for _, w := range workloads {
			numerator := rs.median(of, w)
			denominator := rs.median(against, w)
			if numerator > 0 && denominator > 0 {
				figures = append(figures, w+" "+show(numerator/denominator))
			}
		}
		if figures != nil {
			r.report(measure, strings.Join(figures, ", "))
		}
	}
	compare("Mount: time against bindfs", mount, bindfs, times, small...)
	compare("Mount: speed against LoggedFS", loggedfs, mount, times, small...)
	compare("Mount: speed against plain", plain, mount, share, writeLarge, readLarge)
	compare("Mount: time of recording, against no feed", mount, noFeed, extra, small...)
	compare("Mount: time with ten feeds, against one", tenFeeds, mount, extra, small...)
	compare("Mount: time with undo, against without", withUndo, mount, extra, unpack)
	compare("Watch: time against plain", watch, plain, times, unpack)
	compare("Fanotify alone: time against plain", fanotifyOnly, plain, times, unpack)
}
