package command

import (
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// Trigger selects the entries that run the command: a bit for each format.Type, and Finished.
type Trigger uint32

const (
	// Finished selects regular files once they are complete.
	Finished Trigger = 1 << (format.TypeAdmin + 1)
	// Any selects every entry about a file.
	Any Trigger = 1<<format.TypeAdmin - 1
)

// TriggerWords returns the words that ParseTrigger knows.
func TriggerWords() []string {
	words := []string{"finished", "any"}
	for t := range format.TypeAdmin + 1 {
		words = append(words, t.String())
	}
	return words
}

// ParseTrigger reads one word.
func ParseTrigger(word string) (Trigger, error) {
	words := TriggerWords()
	switch i := slices.Index(words, strings.ToLower(word)); i {
	case -1:
		return 0, format.Errorf(syscall.EINVAL, "%q is none of %s", word, strings.Join(words, ", "))
	case 0:
		return Finished, nil
	case 1:
		return Any, nil
	default:
		return 1 << (i - 2), nil
	}
}

func (t Trigger) has(typ format.Type) bool { return typ <= format.TypeAdmin && t&(1<<typ) != 0 }

// lacks returns the mask bits without which a feed misses what the trigger names.
func (t Trigger) lacks(mask format.Mask) (lacking format.Mask) {
	if t&Finished != 0 {
		lacking = format.MaskOpen | format.MaskRename
	}
	for typ := range format.TypeAdmin {
		if t.has(typ) && t&Any != Any && mask&format.MaskErr == 0 {
			lacking |= typ.Mask()
		}
	}
	return lacking &^ mask
}

// mayFinish reports whether the entry can stand for a complete file, or for a
// directory of them.
func mayFinish(e *format.Entry) bool {
	kind := e.Mode & syscall.S_IFMT
	isSpecial := kind != 0 && kind != syscall.S_IFREG && kind != syscall.S_IFDIR
	if e.Result != 0 || isSpecial {
		return false
	}
	if e.Flags&format.FlagRescan != 0 && kind == syscall.S_IFDIR {
		// It may have been moved in unseen, which sets its ctime alone. Running for
		// all below every changed directory would repeat the fileset at each gap.
		return !e.Parent.IsZero() && e.Stat.Ctime != e.Stat.Mtime
	}
	return e.Flags&(format.FlagFinished|format.FlagMovedIn|format.FlagRescan) != 0
}
