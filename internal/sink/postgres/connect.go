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
			"bad DSN, or a file it names is unreadable: want postgres://USER@HOST/DB, "+
				"with @ and / in a password percent-encoded, or 'host=HOST dbname=DB'")
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, connectTimeout)
	if config.ValidateConnect == nil { // Of several hosts, this passes over the standbys.
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	// The tables grow by orders of magnitude under one connection, so no plan is kept.
	config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], "lfs sink")
	return Database{config: config}, nil
}

// spillsPassword reports whether a typo may have put the password in a field that
// errors, and the database's own log, repeat.
func spillsPassword(dsn string, config *pgx.ConnConfig) bool {
	// An unescaped @ or / in a URL's password pushes the rest of it into these fields.
	hasExtraAt := strings.Count(dsn, "@") > strings.Count(config.User+config.Password, "@")
	if strings.Contains(dsn, "://") && hasExtraAt && strings.Contains(config.Host+config.Database, "@") {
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

// connect tries again at once if the server hangs up. With TLS 1.3 it refuses a client's
// certificate only after the handshake, and its reset can overtake the alert that says why.
func (db Database) connect(ctx context.Context) (conn *pgx.Conn, err error) {
	const tries = 8
	for range tries {
		conn, err = pgx.ConnectConfig(ctx, db.config)
		if !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE) {
			break
		}
	}
	return conn, err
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
