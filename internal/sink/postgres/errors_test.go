package postgres

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/llfeed/llfeed/internal/sink"
)

// endsTheSink returns the error of a sink that meets err again and again for a minute.
func endsTheSink(err error) error {
	err = translate(err, true)
	if !sink.IsTemporary(err) {
		return err
	}
	var limit sink.RetryLimit
	now := time.Now()
	return errors.Join(limit.Check(err, now), limit.Check(err, now.Add(time.Minute)))
}

func TestOnlyAnswersThatPassAreRetriedForEver(t *testing.T) {
	lasting := map[string]bool{
		"53100": false, "53300": false, "57P03": false, "40P01": false,
		"53200": true, "53400": true, "58P01": true, "58030": true, "XX001": true,
	}
	for code, want := range lasting {
		if err := endsTheSink(&pgconn.PgError{Code: code}); (err != nil) != want {
			t.Errorf("%s ends the sink with %v", code, err)
		}
	}
}

// greet answers as a standby without TLS does, and returns the port.
func greet(t *testing.T) int {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			backend := pgproto3.NewBackend(conn, conn)
			first, _ := backend.ReceiveStartupMessage() // The client reports what goes wrong.
			if _, wantsTLS := first.(*pgproto3.SSLRequest); wantsTLS {
				fmt.Fprint(conn, "N")
			} else {
				backend.Send(&pgproto3.AuthenticationOk{})
				backend.Send(&pgproto3.ReadyForQuery{TxStatus: 'I'})
				_ = backend.Flush()
			}
			conn.Close()
		}
	}()
	return listener.Addr().(*net.TCPAddr).Port
}

func TestADeadAddressHidesNoRefusal(t *testing.T) {
	port := greet(t)
	for dsn, want := range map[string]error{
		"host=both sslmode=require":        syscall.EPROTO,
		"host=both sslmode=prefer":         syscall.EROFS,
		"host=dead,alive sslmode=require":  syscall.EPROTO,
		"host=dead,alive sslmode=prefer":   nil, // The primary may come back.
		"host=dead,dead sslmode=verify-ca": nil,
	} {
		db, err := ParseDSN(fmt.Sprintf("%s port=%d", dsn, port))
		if err != nil {
			t.Fatal(err)
		}
		db.config.LookupFunc = func(_ context.Context, host string) ([]string, error) {
			const dead, alive = "127.0.0.1:1", "127.0.0.1"
			return map[string][]string{"both": {dead, alive}, "dead": {dead}, "alive": {alive}}[host], nil
		}
		db.config.ValidateConnect = func(context.Context, *pgconn.PgConn) error { return pgconn.ErrReadOnlyConnection }
		_, err = db.connect(t.Context())
		if got := endsTheSink(err); !errors.Is(got, want) {
			t.Errorf("%s ends the sink with %v, want %v", dsn, got, want)
		}
	}
}
