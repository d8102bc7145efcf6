package postgres

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/netfault"
	"github.com/llfeed/llfeed/internal/sink"
)

// class says whether trying again can help.
type class int

const (
	// busy is a database that is up, and starting, stopping, full or contended.
	busy class = iota
	// refused will fail again until someone changes the DSN or the database.
	refused
	// away is a database that cannot be reached.
	away
	// unfit is a database that is not what the DSN asks for, such as a standby. That is a
	// wrong address at the start, and may be a failover later.
	unfit
	// unknown is anything else.
	unknown
)

// failure is an error with its class. No errno is EINVAL, after which systemd would not start the
// sink again once the database has been put right.
type failure struct {
	class class
	errno syscall.Errno
	text  string
}

// translate gives an error of the database an errno, and marks it if it is worth another
// try. connected says whether the sink has ever had a connection.
func translate(err error, connected bool) error {
	if _, ours := errors.AsType[*format.Error](err); ours || err == nil || errors.Is(err, sink.ErrReopen) {
		return err
	}
	f := classify(err)
	translated := format.Errorf(f.errno, "PostgreSQL: %s", f.text)
	switch {
	case f.class == busy, f.class == away:
		return sink.Temporary(translated)
	case f.class == refused, f.class == unfit && !connected:
		return translated
	}
	return sink.MaybeTemporary(translated)
}

// classify looks at every attempt behind an error: one connection may try several addresses,
// each with and without TLS. The order of the classes says which attempt counts, and of
// equals the last does, as a server without TLS fails the first.
func classify(err error) failure {
	connecting, ok := errors.AsType[*pgconn.ConnectError](err)
	if !ok {
		return classifyAttempt(err, false)
	}
	joined, ok := connecting.Unwrap().(interface{ Unwrap() []error })
	if !ok {
		return classifyAttempt(err, false)
	}
	var failures []failure
	for _, attempt := range slices.Backward(joined.Unwrap()) {
		failures = append(failures, classifyAttempt(attempt, true))
	}
	byClass := func(a, b failure) int { return int(a.class - b.class) }
	best := slices.MinFunc(failures, byClass)
	answers := slices.DeleteFunc(failures, func(f failure) bool { return f.class == away })
	if best.class != away || len(answers) == 0 || awaitsPrimary(connecting.Config, answers) {
		return best
	}
	// A name such as localhost often has an address at which nothing ever listens. That must
	// not hide what the server says at another.
	answer := slices.MinFunc(answers, byClass)
	answer.class = unknown
	return answer
}

// awaitsPrimary reports whether a standby has answered, and another host may be its primary.
func awaitsPrimary(config *pgconn.Config, answers []failure) bool {
	isOther := func(f *pgconn.FallbackConfig) bool { return f.Host != config.Host || f.Port != config.Port }
	isStandby := func(f failure) bool { return f.errno == syscall.EROFS }
	return slices.ContainsFunc(config.Fallbacks, isOther) && slices.ContainsFunc(answers, isStandby)
}

func classifyAttempt(err error, connecting bool) failure {
	if answer, ok := errors.AsType[*pgconn.PgError](err); ok {
		class, errno := classifyAnswer(answer)
		return failure{class: class, errno: errno, text: answer.Message + " (" + answer.Code + ")"}
	}
	text := strings.Join(strings.Fields(err.Error()), " ")
	switch {
	case netfault.IsOutage(err), errors.Is(err, pgconn.ErrConnClosed):
		return failure{class: away, errno: syscall.ECONNREFUSED, text: text}
	case errors.Is(err, pgconn.ErrReadOnlyConnection), errors.Is(err, pgconn.ErrStandbyConnection):
		text += "; the sink needs a database that takes writes"
		return failure{class: unfit, errno: syscall.EROFS, text: text}
	case netfault.IsCertificate(err):
		return failure{class: unfit, errno: syscall.EACCES, text: text}
	case connecting: // It offers no TLS, or not the kind of login that the DSN demands.
		return failure{class: unfit, errno: syscall.EPROTO, text: text}
	}
	return failure{class: unknown, errno: syscall.EIO, text: text}
}

func classifyAnswer(answer *pgconn.PgError) (class, syscall.Errno) {
	switch answer.Code {
	case "08P01": // protocol violation
		return classifyPooler(answer.Message)
	case "42501": // insufficient privilege
		return refused, syscall.EACCES
	case "25006": // read-only transaction
		return unfit, syscall.EROFS
	case codeCancelled, "53200", "53400": // out of memory; over a limit such as temp_file_limit
		return unknown, syscall.EIO
	case "55P03", "55006": // lock not available, object in use
		return busy, syscall.EIO
	}
	switch answer.Code[:min(2, len(answer.Code))] {
	case "28": // authorization
		return refused, syscall.EACCES
	case "3D", "3F": // no such database or schema
		return refused, syscall.ENOENT
	case "0A", "22", "23", "42": // the same statement would fail again
		return refused, syscall.EIO
	case "08", "40", "53", "57": // connection, rollback, resources, shutdown
		return busy, syscall.EIO
	}
	return unknown, syscall.EIO
}

// codeCancelled is what a statement gets that outlasts statement_timeout.
const codeCancelled = "57014"

// wasTooSlow reports whether a smaller transaction might have succeeded.
func wasTooSlow(err error) bool {
	answer, ok := errors.AsType[*pgconn.PgError](err)
	return ok && answer.Code == codeCancelled
}

// classifyPooler goes by the text, because PgBouncer gives one code to all of its errors, and
// to those of the database's login that it passes on.
func classifyPooler(message string) (class, syscall.Errno) {
	says := func(phrases ...string) bool {
		return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(message, phrase) })
	}
	switch {
	case says("authentication failed", "no such user", "login rejected", "wrong password type", "permission denied",
		"pg_hba.conf", "SSL required", "TLS connection required", "certificate required"):
		return refused, syscall.EACCES
	case says("no such database", "does not exist"):
		return refused, syscall.ENOENT
	case says("unsupported startup parameter", "not allowed in statement pooling"):
		return refused, syscall.EOPNOTSUPP
	case says("timeout", "crashed", "cannot connect", "try again", "no more connections", "too many",
		"is disabled", "shutting down", "database system is"):
		return busy, syscall.EIO
	}
	return unknown, syscall.EIO
}
