package cli

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/llapi"
)

// exitGrace is how long a command may take to end by itself once a server has been given up on.
const exitGrace = 2 * time.Second

// waitObserver tells the user about silent servers.
type waitObserver struct {
	env    *Env
	ending sync.Once
}

func (o *waitObserver) Notef(format string, args ...any) {
	if o.env.Stderr.Terminal {
		fmt.Fprint(o.env.Stderr, "\r\x1b[K") // A line of progress may be there.
	}
	o.env.Notef(format, args...)
}

// GaveUp ends the process if the command does not: it may be stuck in a system call on the
// mount, or be about to wait as long again for each of its other arguments.
func (o *waitObserver) GaveUp(err error) {
	o.ending.Do(func() {
		time.AfterFunc(exitGrace, func() {
			o.Notef("%v", err)
			os.Exit(int(syscall.ETIMEDOUT))
		})
	})
}

const serverAnnotation = "server"

// MarkAsServer says that a command becomes a volume's server, which must not end because
// another server falls silent later.
func MarkAsServer(cmd *cobra.Command) {
	if cmd.Annotations == nil {
		cmd.Annotations = map[string]string{}
	}
	cmd.Annotations[serverAnnotation] = "true"
}

// awaitMounts runs before every command. It waits for the servers whose mounts the
// command's paths lead through, and watches them until the process ends. So a command can
// use its paths with plain system calls, and a new command needs no code for that.
func awaitMounts(env *Env, cmd *cobra.Command, args []string) error {
	runtimeDir := cmp.Or(env.Target.RuntimeDir, rpc.DefaultRuntimeDir)
	isServer := cmd.Annotations[serverAnnotation] != ""
	volumes, err := llapi.AwaitPaths(cmd.Context(), env.Target, pathsOf(env, cmd, args))
	if err != nil || isServer {
		return err
	}
	for _, volume := range volumes {
		liveness.Watch(rpc.HomeOf(runtimeDir, volume.Name), func(error) {}) // The observer ends the process.
	}
	return nil
}

// pathPlaceholders are the words in a command's help that stand for a path.
var pathPlaceholders = []string{"PATH", "FILE", "TOKENFILE", "SOURCE", "DEST", "DIR"}

// pathsOf returns the arguments and flags' values that the placeholders in a command's
// help show to be paths. It leaves out what only chooses a volume, as llapi guards that.
func pathsOf(env *Env, cmd *cobra.Command, args []string) (paths []string) {
	isPath := func(placeholder, value string) bool {
		if placeholder == "COMMAND" {
			return strings.Contains(value, "/")
		}
		return value != "" && value != "-" && slices.Contains(pathPlaceholders, placeholder)
	}
	for i, arg := range args {
		placeholder := placeholderAt(cmd.Use, i)
		mayBeName := placeholder == "DIR" && cmd.Annotations[serverAnnotation] == ""
		if !isPath(placeholder, arg) || mayBeName && namesVolume(env, arg) {
			continue
		}
		paths = append(paths, arg)
	}
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		if placeholder, _ := pflag.UnquoteUsage(flag); isPath(placeholder, flag.Value.String()) {
			paths = append(paths, flag.Value.String())
		}
	})
	return paths
}

func namesVolume(env *Env, word string) bool {
	if strings.Contains(word, "/") {
		return false
	}
	volumes, _ := llapi.Volumes(env.Target.RuntimeDir) // The command reports that.
	return slices.ContainsFunc(volumes, func(v llapi.Volume) bool { return v.Name == word })
}
