package sinks

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// put writes a file into the cluster's directory, for its account alone.
func (c *cluster) put(name, text string) (path string) {
	c.t.Helper()
	path = c.dir + "/" + name
	harness.Check(c.t, os.WriteFile(path, []byte(text), 0o600))
	harness.Check(c.t, os.Chown(path, int(nobody.UID), int(nobody.GID)))
	return path
}

// selfSigned writes NAME.pem and NAME.key for 127.0.0.1.
func (c *cluster) selfSigned(name string) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	harness.Check(c.t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	harness.Check(c.t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	harness.Check(c.t, err)
	c.put(name+".pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))
	c.put(name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

// startPooler puts a PgBouncer on loopback before the cluster, and returns a DSN that works.
func (c *cluster) startPooler(settings ...string) (dsn string) {
	c.t.Helper()
	harness.NeedTools(c.t, "/usr/sbin/pgbouncer")
	free, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(c.t, err)
	port := free.Addr().(*net.TCPAddr).Port
	free.Close()
	config := c.put(fmt.Sprint(port, ".ini"), fmt.Sprintf(`[databases]
postgres = host=%s port=5432
gone = host=%[1]s port=5432
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = scram-sha-256
auth_file = %s
pool_mode = transaction
server_login_retry = 1
%s
`, c.dir, port, c.put("users", `"lfs" "hunter2"`+"\n"), strings.Join(settings, "\n")))
	pooler := harness.Spawn(c.t, asNobody("/usr/sbin/pgbouncer", config))
	harness.WaitFor(c.t, "PgBouncer to listen", func() bool {
		if pooler.Exited() {
			c.t.Fatal(pooler.Wait())
		}
		conn, err := net.Dial("tcp", free.Addr().String())
		return err == nil && conn.Close() == nil
	})
	return fmt.Sprintf("host=127.0.0.1 port=%d user=lfs password=hunter2 dbname=postgres", port)
}

func newStandby(t *testing.T) *cluster {
	c := newCluster(t)
	c.crash()
	c.put("data/standby.signal", "")
	c.start()
	return c
}

func TestALastingRefusalEndsTheSinkWithAndWithoutDrain(t *testing.T) {
	t.Parallel()
	c, v := newCluster(t), harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "replicate")
	v.Mkdir("dir")
	pending := v.FeedInfo(feed).Pending()
	c.selfSigned("server")
	c.selfSigned("other")
	keys := fmt.Sprintf("client_tls_cert_file = %s/server.pem\nclient_tls_key_file = %[1]s/server.key", c.dir)
	plain, secure := c.startPooler(), c.startPooler(keys, "client_tls_sslmode = require")
	mutual := c.startPooler(keys, "client_tls_sslmode = verify-ca", "client_tls_ca_file = "+c.dir+"/other.pem")
	for _, refusal := range []struct {
		dsn   string
		errno syscall.Errno
		says  string
	}{
		{plain + " password=hunter3", syscall.EACCES, "authentication failed"},
		{c.startPooler("auth_type = md5") + " password=hunter3", syscall.EACCES, "authentication failed"},
		{plain + " user=stranger", syscall.EACCES, "authentication failed"},
		{plain + " dbname=missing", syscall.ENOENT, "no such database"},
		{plain + " dbname=gone", syscall.ENOENT, "does not exist"},
		{plain + " search_path=lfs", syscall.EOPNOTSUPP, "unsupported startup parameter"},
		{c.startPooler("pool_mode = statement"), syscall.EOPNOTSUPP, "statement pooling"},
		{plain + " sslmode=require", syscall.EPROTO, "refused TLS"},
		{secure + " sslmode=disable", syscall.EACCES, "SSL required"},
		{secure + " sslmode=verify-full sslrootcert=" + c.dir + "/other.pem", syscall.EACCES, "certificate"},
		{secure + " sslmode=verify-ca sslrootcert=" + c.dir + "/other.pem", syscall.EACCES, "certificate"},
		{mutual + " sslmode=require", syscall.EACCES, "certificate"},
		{c.dsn() + " password=hunter2 require_auth=scram-sha-256", syscall.EPROTO, "require_auth"},
		{newStandby(t).dsn(), syscall.EROFS, "takes writes"},
		{c.dsn() + " default_transaction_read_only=on", syscall.EROFS, "takes writes"},
	} {
		for _, flags := range [][]string{nil, {"--drain"}} {
			r := v.Lfs(append([]string{"sink", "postgres", feed, "--dsn", refusal.dsn}, flags...)...)
			if r.Code != int(refusal.errno) || !strings.Contains(r.Stderr, refusal.says) || strings.Contains(r.Stderr, "hunter") {
				t.Errorf("want status %d, %q and no password from %v", int(refusal.errno), refusal.says, r)
			}
		}
	}
	// As with localhost, the server is at only one of the addresses.
	r := v.Lfs("sink", "postgres", feed, "--drain", "--dsn", strings.Replace(secure, "port=", "host=127.0.0.1,127.0.0.1 port=1,", 1)+
		" sslmode=verify-full sslrootcert="+c.dir+"/other.pem")
	harness.Equal(t, "the status with a dead address", r.Code, int(syscall.EACCES))
	wantText(t, r.Stderr, "certificate")
	harness.Equal(t, "pending entries", v.FeedInfo(feed).Pending(), pending)
}

func TestTheSinkWaitsBehindAPoolerForADatabaseThatIsDown(t *testing.T) {
	t.Parallel()
	d, v := startDatabase(t, harness.Mount)
	d.source = d.startPooler("query_wait_timeout = 1")
	sink := harness.Spawn(t, v.Command("sh", append([]string{"-c", `exec "$@" 2>&1`, "sh"}, d.command().Args...)...))
	v.Write("before", "text")
	waitUntilAcknowledged(t, v, d.feed)
	d.crash()
	v.Write("during", "text")
	sink.WaitForOutput("(08P01); trying again")
	d.start()
	waitUntilAcknowledged(t, v, d.feed)
	stop(sink)
	d.wantEachEntryOnce()
	d.wantTree()
}

func TestTheSinkPassesOverAStandbyAndShrinksToAStatementTimeout(t *testing.T) {
	t.Parallel()
	d, v := startDatabase(t, harness.Mount)
	d.source = fmt.Sprintf("%s host=%s,%s", d.dsn(), newStandby(t).dir, d.dir)
	// The trigger stands in for a clock, which would make the test depend on speed.
	d.exec(`CREATE FUNCTION too_slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF (SELECT count(*) FROM added) > 120 THEN RAISE query_canceled; END IF;
			RETURN NULL;
		END $$;
		CREATE TRIGGER too_slow AFTER INSERT ON lfs_entries REFERENCING NEW TABLE AS added EXECUTE FUNCTION too_slow()`)
	v.Touch(harness.Numbered("f", 400)...)
	wantText(t, d.drain().Stderr, "cancelled a transaction")
	d.wantEachEntryOnce()
	d.wantTree()
}
