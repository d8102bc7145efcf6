package postgres

import (
	"context"
	"embed"
	"io/fs"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/format"
)

// steps are the schema's versions, in the order of their names. A released one never changes.
//
//go:embed schema/*.sql
var steps embed.FS

// schemaLock is the advisory lock of sinks that start together: "llfeed" in ASCII.
const schemaLock = 0x6c6c66656564

// migrate brings the schema up to date. If it is, no right to create is needed.
func migrate(ctx context.Context, tx pgx.Tx) error {
	version, err := lockSchema(ctx, tx)
	if err != nil {
		return err
	}
	names, err := fs.Glob(steps, "schema/*.sql")
	if err != nil {
		return err
	}
	if version > len(names) {
		return format.Errorf(syscall.EPROTO,
			"the database has schema version %d, and this lfs knows only %d; upgrade lfs", version, len(names))
	}
	for ; version < len(names); version++ {
		script, err := steps.ReadFile(names[version])
		if err == nil {
			_, err = tx.Exec(ctx, string(script))
		}
		if err == nil {
			_, err = tx.Exec(ctx, `INSERT INTO lfs_schema (version) VALUES ($1)`, version+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// lockSchema returns the schema's version, which stays until the transaction ends.
func lockSchema(ctx context.Context, tx pgx.Tx) (version int, err error) {
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock($1)`, schemaLock); err != nil {
		return 0, err
	}
	var exists bool
	err = tx.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'lfs_schema')`,
	).Scan(&exists)
	if err == nil && !exists {
		_, err = tx.Exec(ctx, `
			CREATE TABLE lfs_schema (version integer PRIMARY KEY, applied timestamptz NOT NULL DEFAULT now())`)
	}
	if err == nil {
		err = tx.QueryRow(ctx, `SELECT coalesce(max(version), 0) FROM lfs_schema`).Scan(&version)
	}
	return version, err
}
