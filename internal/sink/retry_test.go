package sink

import (
	"errors"
	"syscall"
	"testing"
	"time"
)

func TestOnlyAnUnbrokenRunOfRefusalsEndsASink(t *testing.T) {
	refusal, outage := MaybeTemporary(syscall.EROFS), Temporary(syscall.ECONNREFUSED)
	start := time.Now()
	var limit RetryLimit
	for _, step := range []struct {
		second  int
		err     error
		givesUp bool
	}{
		{0, refusal, false},
		{19, refusal, false},
		{25, outage, false},
		{100, outage, false},
		{101, refusal, false},
		{110, nil, false},
		{130, refusal, false},
		{1000, refusal, false}, // The sink has been idle in between.
		{1020, refusal, true},
	} {
		err := limit.Check(step.err, start.Add(time.Duration(step.second)*time.Second))
		if (err != nil) != step.givesUp || step.givesUp && (!errors.Is(err, syscall.EROFS) || IsTemporary(err)) {
			t.Errorf("at %d s, after %v: got %v", step.second, step.err, err)
		}
	}
}
