package replica

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// identity is a volume's key and certificate. Peers pin the certificate itself, so it
// has no authority, names no host and does not expire.
type identity struct {
	Seed        []byte `json:"seed"`
	Certificate []byte `json:"certificate"`
}

const identities store.Table[identity] = "identity"

// needIdentity loads the identity, or makes one.
func (m *Manager) needIdentity() error {
	if m.identity != nil {
		return nil
	}
	stored, err := identities.All(m.cfg.Store)
	if err != nil {
		return err
	}
	if len(stored) > 0 {
		m.identity = &stored[0]
		return nil
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "llfeed volume"}, KeyUsage: x509.KeyUsageDigitalSignature,
		NotBefore: time.Now(), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	id := identity{Seed: private.Seed()}
	if id.Certificate, err = x509.CreateCertificate(rand.Reader, template, template, public, private); err != nil {
		return err
	}
	if err := m.cfg.Store.Update(func(tx store.Tx) error { return identities.Put(tx, store.Key(0), id) }); err != nil {
		return err
	}
	m.identity = &id
	return nil
}

// serverTLS takes any certificate whose key the client has. Each call is judged by which.
func (id *identity) serverTLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		Certificates: []tls.Certificate{{Certificate: [][]byte{id.Certificate}, PrivateKey: ed25519.NewKeyFromSeed(id.Seed)}},
	}
}

var errImpostor = format.Errorf(syscall.EKEYREJECTED, "what answers there does not have the master's certificate")

// clientTLS takes only the pinned certificate, and calls refused on seeing another.
func (id *identity) clientTLS(pinned digest, refused func()) *tls.Config {
	cfg := id.serverTLS()
	cfg.InsecureSkipVerify = true // In place of the check of chain and host name.
	cfg.VerifyConnection = func(state tls.ConnectionState) error {
		if certificateOf(state) != pinned {
			refused()
			return errImpostor
		}
		return nil
	}
	return cfg
}

func certificateOf(state tls.ConnectionState) digest {
	if len(state.PeerCertificates) == 0 {
		return digest{}
	}
	return sha256.Sum256(state.PeerCertificates[0].Raw)
}
