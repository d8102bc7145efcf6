package cli

import (
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

const (
	day = 24 * time.Hour

	decimal = `(\d+(?:\.\d+)?|\.\d+)`
	// sizePrefixes are in order of size, each 1024 times the last.
	sizePrefixes = "KMGTPE"
)

var (
	durationTerm  = regexp.MustCompile(`^` + decimal + ` *([a-zµ]*) *`)
	durationUnits = map[string]time.Duration{
		"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond,
		"s": time.Second, "m": time.Minute, "min": time.Minute, "h": time.Hour, "d": day, "w": 7 * day,
	}
	sizeForm = regexp.MustCompile(`^` + decimal + ` *(?:([` + sizePrefixes + `])(?:I?B)?|B)?$`)
)

// ParseDuration reads a number of seconds, or terms such as 90s, 7d and 1h30m.
func ParseDuration(s string) (time.Duration, error) {
	text := strings.TrimSpace(s)
	var total uint64
	for rest := text; ; {
		term := durationTerm.FindStringSubmatch(rest)
		var unit time.Duration
		if term != nil {
			unit = durationUnits[term[2]]
			if term[1] == text {
				unit = time.Second
			}
		}
		if unit == 0 {
			return 0, format.Errorf(syscall.EINVAL, "bad duration %q: want seconds, or a form such as 90s, 2h or 7d", s)
		}
		n, ok := scale(term[1], uint64(unit))
		if !ok || n > math.MaxInt64-total {
			return 0, format.Errorf(syscall.EINVAL, "bad duration %q: the limit is 292 years", s)
		}
		total += n
		rest = rest[len(term[0]):]
		if rest == "" {
			return time.Duration(total), nil
		}
	}
}

// ParseSize reads a number of bytes, or a form such as 10G. Units are powers of
// 1024, however they are spelled.
func ParseSize(s string) (uint64, error) {
	match := sizeForm.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(s)))
	splitsByte := match != nil && match[2] == "" && strings.Contains(match[1], ".")
	if match == nil || splitsByte {
		return 0, format.Errorf(syscall.EINVAL, "bad size %q: want bytes, or a form such as 512M or 10G", s)
	}
	unit := uint64(1)
	if match[2] != "" {
		unit <<= 10 * (1 + strings.Index(sizePrefixes, match[2]))
	}
	n, ok := scale(match[1], unit)
	if !ok || n > math.MaxInt64 {
		return 0, format.Errorf(syscall.EINVAL, "bad size %q: it must be below 8E", s)
	}
	return n, nil
}

// scale multiplies a decimal number exactly. It rounds up, so that a tiny limit
// does not become 0, which is none.
func scale(number string, unit uint64) (uint64, bool) {
	r, ok := new(big.Rat).SetString(number)
	if !ok {
		return 0, false
	}
	r.Mul(r, new(big.Rat).SetUint64(unit))
	n, remainder := new(big.Int).QuoRem(r.Num(), r.Denom(), new(big.Int))
	n.Add(n, big.NewInt(int64(remainder.Sign())))
	return n.Uint64(), n.IsUint64()
}

// FormatDuration writes d exactly, in the form that ParseDuration reads.
func FormatDuration(d time.Duration) string {
	if d <= 0 {
		return "0"
	}
	var b strings.Builder
	for _, name := range [...]string{"d", "h", "m", "s", "ms", "us", "ns"} {
		if unit := durationUnits[name]; d >= unit {
			b.WriteString(strconv.FormatInt(int64(d/unit), 10) + name)
			d %= unit
		}
	}
	return b.String()
}

// FormatAge rounds d down to its two largest units.
func FormatAge(d time.Duration) string {
	switch {
	case d < time.Second:
		return "0s"
	case d < time.Hour:
		return FormatDuration(d.Truncate(time.Second))
	case d < day:
		return FormatDuration(d.Truncate(time.Minute))
	}
	return FormatDuration(d.Truncate(time.Hour))
}

// FormatSize rounds a number of bytes for people, as in 1.5 GiB.
func FormatSize(n uint64) string {
	if n < 1024 {
		return strconv.FormatUint(n, 10) + " B"
	}
	value := float64(n) / 1024
	prefix := 0
	for ; value >= 1023.95; prefix++ {
		value /= 1024
	}
	number := strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0")
	return number + " " + sizePrefixes[prefix:prefix+1] + "iB"
}

// FormatCount groups digits in threes.
func FormatCount(n uint64) string {
	s := strconv.FormatUint(n, 10)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}
