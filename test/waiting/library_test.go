package waiting

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func errorOf[T any](_ T, err error) error { return err }

func TestTheGoLibraryGivesUp(t *testing.T) {
	t.Parallel()
	v := harness.Start(t, harness.Options{})
	v.NewFileset("set")
	ctx, client, target := context.Background(), v.Client(), llapi.Target{RuntimeDir: v.RuntimeDir}
	reader, unopened := v.OpenFeed(v.NewFeed("set"), llapi.ReadOptions{}), v.NewFeed("set")
	other := harness.Start(t, harness.Options{Name: "other", Beside: v})
	other.Write("leaving", "text")
	link, bound := filepath.Join(v.Outside, "link"), filepath.Join(v.Outside, "bound")
	harness.Check(t, os.Symlink(v.Path("unseen"), link))
	harness.Check(t, os.Mkdir(bound, 0o755))
	harness.Check(t, unix.Mount(v.Dir, bound, "", unix.MS_BIND, ""))
	defer func() { harness.Check(t, unix.Unmount(bound, unix.MNT_DETACH)) }()

	// This visit has had its answer by the time that the server stops.
	entered, paused := make(chan struct{}), make(chan struct{})
	midway := harness.Go(func() error {
		return errorOf(liveness.Visit(ctx, v.RuntimeDir, func(visitor *liveness.Visitor) error {
			err := visitor.Enter(v.Dir)
			close(entered)
			<-paused
			return errors.Join(err, errorOf(os.Lstat(v.Path("midway"))))
		}))
	})
	harness.Receive(t, "the visit to begin", entered)

	v.Paused(func() {
		close(paused)
		results := map[string]<-chan error{"a system call": midway}
		for name, call := range map[string]func() error{
			"Status":     func() error { return errorOf(client.Status(ctx)) },
			"Next":       func() error { return errorOf(reader.Next(ctx)) },
			"OpenFeed":   func() error { return errorOf(client.OpenFeed(ctx, unopened, llapi.ReadOptions{})) },
			"PathToFID":  func() error { return errorOf(client.PathToFID(ctx, v.Path("unseen/file"))) },
			"FilesetAdd": func() error { return client.FilesetAdd(ctx, "set", link) },
			"ResolveTop": func() error { return errorOf(llapi.ResolveTop(target, v.Path("unseen"))) },
			"AwaitPaths": func() error { return errorOf(llapi.AwaitPaths(ctx, target, []string{bound + "/unseen"})) },
			"Resolve": func() error {
				return errorOf(llapi.Resolve(llapi.Target{RuntimeDir: v.RuntimeDir, WorkDir: v.Path("unseen")}))
			},
			"Move": func() error {
				to := llapi.MoveOptions{To: v.Address(), Path: v.Path("leaving"), Resolved: true}
				return errorOf(other.Client().Move(ctx, other.Path("leaving"), to))
			},
		} {
			results[name] = harness.Go(call)
		}
		brief, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		if _, err := client.PathToFID(brief, v.Path("unseen/file")); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a context must bound the resolving of a path, but got %v", err)
		}
		for name, result := range results {
			harness.WantErrno(t, name, harness.Receive(t, name, result), syscall.ETIMEDOUT)
		}
	})
	harness.Check(t, errorOf(client.FilesetInfo(ctx, format.Global)))
}
