package cli

import "github.com/llfeed/llfeed/format"

// Failures lets a command go on after an error and exit with the first.
type Failures struct {
	Env   *Env
	first Exit
}

// Report prints err, unless it is nil.
func (f *Failures) Report(err error) {
	if err == nil {
		return
	}
	f.Env.Notef("%v", err)
	if f.first == 0 {
		f.first = Exit(format.ErrnoOf(err))
	}
}

// Err returns nil if nothing was reported, and otherwise the Exit for the first error.
func (f *Failures) Err() error {
	if f.first == 0 {
		return nil
	}
	return f.first
}
