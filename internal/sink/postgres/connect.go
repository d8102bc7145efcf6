package postgres

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

const connectTimeout = 10 * time.Second

// Database says how to reach a database.
type Database struct{ config *pgx.ConnConfig }

// ParseDSN reads a URL or key=value pairs, completed from the environment as libpq
// does. Its error repeats no part of a DSN: in a bad one the password can be anywhere.
func ParseDSN(dsn string) (Database, error) {
	config, err := pgx.ParseConfig(dsn)
	if err != nil || spillsPassword(dsn, config) {
		return Database{}, format.Errorf(syscall.EINVAL,
			"bad DSN, or a file it names is unreadable: want postgres://USER@HOST/DB, with @ and / in a password percent-encoded, or 'host=HOST dbname=DB'")
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, connectTimeout)
	// The tables grow by orders of magnitude under one connection, so no plan is kept.
	config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], "lfs sink")
	return Database{config}, nil
}

// spillsPassword reports whether a slip may have put the password in a field that
// errors, and the database's own log, repeat.
func spillsPassword(dsn string, config *pgx.ConnConfig) bool {
	// An unescaped @ or / in a URL's password pushes the rest of it into these fields.
	if strings.Contains(dsn, "://") && strings.Count(dsn, "@") > strings.Count(config.User+config.Password, "@") &&
		(strings.Contains(config.Host, "@") || strings.Contains(config.Database, "@")) {
		return true
	}
	values := []string{config.Host, config.User, config.Database}
	for name, value := range config.RuntimeParams {
		if strings.ContainsAny(name, ":/@") { // A URL with a wrong beginning is read as a setting.
			return true
		}
		values = append(values, value)
	}
	// An empty value takes the next pair for itself.
	return slices.ContainsFunc(values, func(value string) bool { return strings.Contains(value, "password=") })
}

// begin starts each transaction. An acknowledgement follows the commit, so that must
// be durable. Statistics lag behind a table that is being filled, and would have
// the planner read all of it for each batch. The keepalive frees the cursor's lock
// if the sink's host vanishes.
const begin = `BEGIN ISOLATION LEVEL READ COMMITTED;
SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';
SET LOCAL enable_seqscan = off;
SET LOCAL jit = off;
SET LOCAL tcp_keepalives_idle = 60`

func transact(ctx context.Context, conn *pgx.Conn, work func(pgx.Tx) error) error {
	return pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{BeginQuery: begin}, work)
}

// translate is where an error of the database gets an errno, and is judged to be
// worth another try or not.
func translate(err error) error {
	if _, ours := errors.AsType[*format.Error](err); ours || err == nil || errors.Is(err, sink.ErrReopen) {
		return err
	}
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	if !refused {
		return sink.Temporary(format.Errorf(syscall.ECONNREFUSED, "PostgreSQL: %s", strings.Join(strings.Fields(err.Error()), " ")))
	}
	errno := syscall.EIO
	switch class := refusal.Code[:min(2, len(refusal.Code))]; {
	case class == "28" || refusal.Code == "42501": // authorization, privilege
		errno = syscall.EACCES
	case class == "3D" || class == "3F": // no such database or schema
		errno = syscall.ENOENT
	case class == "0A" || class == "22" || class == "23" || class == "42": // the same statement would fail again
	default:
		return sink.Temporary(format.Errorf(errno, "PostgreSQL: %s (%s)", refusal.Message, refusal.Code))
	}
	return format.Errorf(errno, "PostgreSQL: %s (%s)", refusal.Message, refusal.Code)
}
