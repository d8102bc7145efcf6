package sinks

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/test/harness"
)

// nobody runs the clusters, as initdb wants an account.
var nobody = harness.User{UID: 65534, GID: 65534}

// seed is an empty cluster, which is copied much faster than it is made.
var seed struct {
	sync.Mutex
	dir string
}

// cluster is a PostgreSQL of the test's own, which listens on a Unix socket only.
type cluster struct {
	t        testing.TB
	dir      string
	settings []string
	server   *harness.Process
	conn     *pgx.Conn
}

func postgresProgram(t testing.TB, name string) string {
	t.Helper()
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		return filepath.Join(filepath.Dir(found[len(found)-1]), name)
	}
	harness.NeedTools(t, name)
	return name
}

func asNobody(name string, args ...string) *exec.Cmd {
	cmd := nobody.Command(exec.Command(name, args...))
	cmd.Dir, cmd.Env = "/", []string{"LC_ALL=C"}
	return cmd
}

func seedData(t testing.TB) string {
	t.Helper()
	seed.Lock()
	defer seed.Unlock()
	if seed.dir == "" {
		initdb := postgresProgram(t, "initdb")
		dir, err := os.MkdirTemp("", "llfeed-test-")
		harness.Check(t, err)
		seed.dir = dir
		harness.Check(t, os.Chown(dir, int(nobody.UID), int(nobody.GID)))
		harness.Run(t, asNobody(initdb, "--no-sync", "--auth=trust", "--username=lfs", "--encoding=UTF8", "--locale=C", dir+"/data")).OK()
	}
	return seed.dir + "/data"
}

// newCluster starts a cluster. Without settings it does not sync, which only a
// power failure could show.
func newCluster(t testing.TB, settings ...string) *cluster {
	t.Helper()
	harness.NeedRoot(t)
	if settings == nil {
		settings = []string{"fsync=off"}
	}
	c := &cluster{t: t, dir: harness.Scratch(t), settings: settings}
	harness.Check(t, os.Chown(c.dir, int(nobody.UID), int(nobody.GID)))
	harness.Check(t, os.Chmod(c.dir, 0o700))
	harness.Run(t, exec.Command("cp", "-a", seedData(t), c.dir)).OK()
	c.start()
	return c
}

func (c *cluster) start() {
	c.t.Helper()
	args := []string{"-D", c.dir + "/data", "-k", c.dir, "-p", "5432", "-c", "listen_addresses="}
	for _, setting := range c.settings {
		args = append(args, "-c", setting)
	}
	server := harness.Spawn(c.t, asNobody(postgresProgram(c.t, "postgres"), args...))
	c.server = server
	c.t.Cleanup(func() {
		server.Signal(syscall.SIGQUIT)
		if r := server.Wait(); c.t.Failed() {
			c.t.Logf("log of PostgreSQL:\n%.4000s", r.Stderr)
		}
	})
	harness.WaitFor(c.t, "PostgreSQL to start", func() bool {
		conn, err := pgx.Connect(harness.Context(c.t), c.dsn())
		if err == nil {
			conn.Close(context.Background())
		}
		return err == nil || server.Exited()
	})
	c.conn = c.connect(c.dsn())
}

// crash ends every process of the cluster at once, so that its next start is a recovery.
func (c *cluster) crash() {
	c.t.Helper()
	c.server.Signal(syscall.SIGQUIT)
	c.server.Wait()
}

func (c *cluster) dsn() string {
	return fmt.Sprintf("host=%s port=5432 user=lfs dbname=postgres", c.dir)
}

func (c *cluster) connect(dsn string) *pgx.Conn {
	c.t.Helper()
	conn, err := pgx.Connect(harness.Context(c.t), dsn)
	harness.Check(c.t, err)
	c.t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func (c *cluster) exec(statements string) {
	c.t.Helper()
	_, err := c.conn.Exec(harness.Context(c.t), statements)
	harness.Check(c.t, err)
}

// column returns the one column of a query's result.
func column[T any](c *cluster, query string) []T {
	c.t.Helper()
	rows, err := c.conn.Query(harness.Context(c.t), query)
	harness.Check(c.t, err)
	values, err := pgx.CollectRows(rows, pgx.RowTo[T])
	harness.Check(c.t, err)
	return values
}

func (c *cluster) number(query string) int {
	c.t.Helper()
	return column[int](c, query)[0]
}

// names returns a column of bytea.
func (c *cluster) names(query string) (names []string) {
	c.t.Helper()
	for _, name := range column[[]byte](c, query) {
		names = append(names, string(name))
	}
	return names
}

// waitForBlockedSink waits until a sink waits for a lock.
func (c *cluster) waitForBlockedSink() {
	c.t.Helper()
	harness.WaitFor(c.t, "the sink to wait for a lock", func() bool {
		return c.number(`SELECT count(*) FROM pg_locks WHERE NOT granted`) > 0
	})
}
