package main

import (
	"testing"
	"time"

	"github.com/llfeed/llfeed/llapi"
)

func TestParseMoment(t *testing.T) {
	zone := time.FixedZone("east", 2*60*60)
	now := time.Date(2026, 1, 5, 12, 0, 0, 0, zone)
	for text, want := range map[string]time.Time{
		"90":                      now.Add(-90 * time.Second),
		"1h30m":                   now.Add(-90 * time.Minute),
		"2026-01-05 09:15":        time.Date(2026, 1, 5, 9, 15, 0, 0, zone),
		"2026-01-05 09:15:03":     time.Date(2026, 1, 5, 9, 15, 3, 0, zone),
		"2026-01-05 09:15:03.250": time.Date(2026, 1, 5, 9, 15, 3, 250e6, zone),
		"2026-01-05T09:15:03Z":    time.Date(2026, 1, 5, 9, 15, 3, 0, time.UTC),
	} {
		moment, err := parseMoment(text, now)
		if got, ok := moment.(llapi.AtTime); err != nil || !ok || !want.Equal(time.Time(got)) {
			t.Errorf("%q: got %v, %v; want %v", text, moment, err, want)
		}
	}
	for text, want := range map[string]llapi.Moment{
		"100000000000": llapi.AtEpoch(1e11), "v2": llapi.AtMark("v2"), "2nd-try": llapi.AtMark("2nd-try"),
		"2026-01-05-nightly": llapi.AtMark("2026-01-05-nightly"),
	} {
		if got, err := parseMoment(text, now); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestBadMomentsAndMarks(t *testing.T) {
	s := newShell(t)
	for line, want := range map[string]result{
		"rollback":                        {status: 4, stderr: "missing --to"},
		"rollback --to 99999999999":       {status: 22, stderr: "292 years"},
		"rollback --to 09:15":             {status: 22, stderr: "--to: bad time"},
		"rollback --to 2026-13-05T09:15":  {status: 22, stderr: "--to: bad time"},
		"rollback --to a/b":               {status: 22, stderr: "slash"},
		"epoch mark 2h":                   {status: 22, stderr: "would be read as"},
		"epoch mark 7":                    {status: 22, stderr: "would be read as"},
		"epoch mark 1767600000000":        {status: 22, stderr: "would be read as"},
		"epoch mark 2026-01-05T09:15:00Z": {status: 22, stderr: "would be read as"},
		"undo on x --keep soon":           {status: 22, stderr: "--keep: bad duration"},
	} {
		s.expect(line, want)
	}
}
