package cli

import (
	"fmt"
	"sync"
	"time"

	"github.com/mattn/go-runewidth"
)

const progressInterval = 500 * time.Millisecond

// Progress shows on a terminal what is being waited for, if that takes a while.
// done removes the line; call it before printing anything else.
func Progress(s Stream, what string) (done func()) {
	return ProgressOf(s, func() string { return what })
}

// ProgressOf is Progress for a text that changes. Another goroutine calls what.
func ProgressOf(s Stream, what func() string) (done func()) {
	if !s.Terminal {
		return func() {}
	}
	stop := make(chan struct{})
	var shown sync.WaitGroup
	shown.Go(func() {
		start := time.Now()
		width := 0 // of the longest line so far
		ticker := time.NewTicker(progressInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				// A line that wraps could not be overwritten.
				line := runewidth.Truncate(what()+"... "+FormatAge(time.Since(start)), s.Width-1, "")
				width = max(width, runewidth.StringWidth(line))
				fmt.Fprint(s, "\r"+runewidth.FillRight(line, width))
			case <-stop:
				if width > 0 {
					fmt.Fprintf(s, "\r%*s\r", width, "")
				}
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(stop)
		shown.Wait()
	})
}
