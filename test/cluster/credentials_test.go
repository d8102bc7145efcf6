package cluster

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nkeys"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// selfSigned writes NAME.pem and NAME.key, for any broker of a test and for a client.
func selfSigned(t *testing.T, dir harness.Tree, name string, hosts ...string) {
	public, private, err := ed25519.GenerateKey(nil)
	harness.Check(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	for _, host := range hosts {
		template.IPAddresses = append(template.IPAddresses, net.ParseIP(host))
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	harness.Check(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	harness.Check(t, err)
	dir.Write(name+".pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))
	dir.Write(name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

func TestCredentialsAndTLS(t *testing.T) {
	t.Parallel()
	user, err := nkeys.CreateUser()
	harness.Check(t, err)
	public, _ := user.PublicKey()
	seed, _ := user.Seed()
	b := newBrokers(t, 1, fmt.Sprintf("authorization { users: [{user: lfs, password: hunter2}, {nkey: %s}] }", public))
	kill(b.servers[0])
	files := b.dir
	selfSigned(t, files, "broker", b.hosts[0])
	selfSigned(t, files, "client")
	files.Write("seed", string(seed))
	files.Write(b.hosts[0]+".conf", fmt.Sprintf("tls { cert_file: %q, key_file: %q, ca_file: %q, verify: true }\n",
		files.Path("broker.pem"), files.Path("broker.key"), files.Path("client.pem")))
	b.start(0)
	secure := []string{"--tlsca", files.Path("broker.pem"), "--tlscert", files.Path("client.pem"), "--tlskey", files.Path("client.key")}
	withPassword := func(password string) string { return strings.Replace(b.url(), "//", "//lfs:"+password+"@", 1) }

	v := harness.Start(t, harness.Options{Flags: append([]string{"--cluster", withPassword("hunter2")}, secure...)})
	v.Lfs("feed", "new", format.Global, "--name", "audit", "--abort-size", "0", "--all-servers").OK()
	v.Touch("f")
	sink := func(url string, flags ...string) harness.Result {
		return v.Lfs(append([]string{"sink", "nats", "audit", "--drain", "--url", url}, flags...)...)
	}
	wrong, unknown, malformed := sink(withPassword("hunter3"), secure...), sink(withPassword("hunter2"), secure[2:]...), sink("nats://lfs:hunter2/x@host")
	wrong.Fails(syscall.EACCES, "uthorization")
	unknown.Fails(syscall.EACCES, "certificate")
	malformed.Fails(syscall.EINVAL, "bad broker URL")
	sink(b.url(), "--creds", files.Path("missing")).Fails(syscall.ENOENT, "missing")
	sink(b.url(), append(secure, "--nkey", files.Path("seed"))...).OK()

	reader := v.Command("feedcat", "--url", b.url(), "--drain")
	reader.Env = append(reader.Env, "NATS_USER=lfs", "NATS_PASSWORD=hunter2", "NATS_CA="+secure[1], "NATS_CERT="+secure[3], "NATS_KEY="+secure[5])
	wantText(t, "the stream", harness.Run(t, reader).OK().Stdout, v.Path("f"))
	misplaced := v.Feedcat(withPassword("hunter2")).Stderr + v.Lfs("status", "--cluster", withPassword("hunter2")).Stderr
	wantText(t, "the answer to a misplaced URL", misplaced, "--url")
	if said := misplaced + wrong.Stderr + unknown.Stderr + malformed.Stderr + v.Lfs("status", "--json").OK().Stdout + v.ServerLog(); strings.Contains(said, "hunter") {
		t.Errorf("a password shows in %s", said)
	}
}
