package main

import (
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

// leastEpoch tells an epoch from a number of seconds ago. It is 1973 as the one, and three
// thousand years as the other.
const leastEpoch = 1e11

var (
	numberForm = regexp.MustCompile(`^\d+$`)
	timeForm   = regexp.MustCompile(`^(\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d`)

	// Parsing takes decimals after the seconds, whatever the layout.
	timeLayouts = []string{
		time.RFC3339, "2006-01-02 15:04:05Z07:00",
		time.DateTime, "2006-01-02 15:04", "2006-01-02T15:04:05", "2006-01-02T15:04",
	}
)

// parseMoment reads the value of --to. A time without a zone is in that of now.
func parseMoment(s string, now time.Time) (llapi.Moment, error) {
	text := strings.TrimSpace(s)
	if n, err := strconv.ParseUint(text, 10, 64); err == nil && n >= leastEpoch {
		return llapi.AtEpoch(n), nil
	}
	ago, err := cli.ParseDuration(text)
	if err == nil {
		return llapi.AtTime(now.Add(-ago)), nil
	}
	if numberForm.MatchString(text) {
		return nil, err
	}
	if !timeForm.MatchString(text) {
		return llapi.AtMark(s), format.CheckName("mark", s)
	}
	for _, layout := range timeLayouts {
		if t, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return llapi.AtTime(t), nil
		}
	}
	return nil, format.Errorf(syscall.EINVAL, `bad time %q: want RFC 3339, or a form such as "2026-01-05 09:15"`, s)
}
