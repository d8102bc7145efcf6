package command

import (
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/llfeed/llfeed/format"
)

// environment adds an entry's fields to this process's. Every variable is set, if
// only to nothing, so that none is inherited.
func (w *worker) environment(e *format.Entry, file *target, attempt int) []string {
	env := os.Environ()
	set := func(name, value string) { env = append(env, "LFS_"+name+"="+value) }
	setIf := func(applies bool, name, value string) {
		if !applies {
			value = ""
		}
		set(name, value)
	}
	set("VOLUME", w.source.Volume.Name)
	set("FEED", w.source.Feed)
	set("ATTEMPT", strconv.Itoa(attempt))
	set("PATH", file.path)
	setIf(file.exists, "EXISTS", "1")

	set("SEQ", decimal(e.Seq))
	set("EPOCH", decimal(e.Epoch))
	set("COOKIE", decimal(e.Cookie))
	set("TIME", e.Time.UTC().Format(time.RFC3339Nano))
	set("TYPE", e.Type.String())
	set("RESULT", decimal(uint32(e.Result)))
	set("FLAGS", strings.Join(e.Flags.Words(), ","))
	set("CHANGED", strings.Join(e.Changed.Words(), ","))
	set("EVENT", string(e.Event))

	set("KIND", e.Kind())
	setIf(!e.FID.IsZero(), "FID", e.FID.String())
	setIf(!e.Parent.IsZero(), "PARENT_FID", e.Parent.String())
	set("ENTRY_PATH", e.Path)
	set("OLD_PATH", e.OldPath)
	set("TARGET", e.Target)

	setIf(e.Caller.UID != format.NoID, "UID", decimal(e.Caller.UID))
	setIf(e.Caller.GID != format.NoID, "GID", decimal(e.Caller.GID))
	setIf(e.Caller.PID != 0, "PID", decimal(e.Caller.PID))
	set("COMM", e.Caller.Comm)

	s := &e.Stat
	setIf(s.Valid, "SIZE", decimal(s.Size))
	setIf(s.Valid, "MODE", strconv.FormatUint(uint64(e.Mode&0o7777), 8))
	setIf(s.Valid, "OWNER", decimal(s.Owner))
	setIf(s.Valid, "GROUP", decimal(s.Group))
	setIf(s.Valid, "MTIME", s.Mtime.UTC().Format(time.RFC3339Nano))
	return env
}

func decimal[N ~uint32 | ~uint64](n N) string { return strconv.FormatUint(uint64(n), 10) }
