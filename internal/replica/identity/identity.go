// Package identity is the key and certificate by which other volumes know this one, and the
// TLS settings that use them.
//
// Peers pin the certificate itself, by its Digest. So it has no authority, names no host and
// does not expire. A volume's identity is made once, and stored before anyone sees it.
package identity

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

// Digest is the SHA-256 of a certificate or of a token's secret.
type Digest [sha256.Size]byte

// IsZero reports whether d is the digest of nothing at all.
func (d Digest) IsZero() bool { return d == Digest{} }

// Identity is a volume's key and certificate.
type Identity struct {
	Seed        []byte `json:"seed"`
	Certificate []byte `json:"certificate"`
}

const table store.Table[Identity] = "identity"

// ErrWrongCertificate says that a server is not the master whose certificate was pinned.
var ErrWrongCertificate = format.Errorf(syscall.EKEYREJECTED,
	"what answers there does not have the master's certificate")

// Load returns the volume's identity, which it makes and stores if there is none yet.
func Load(db *store.Store) (*Identity, error) {
	stored, err := table.All(db)
	if err != nil {
		return nil, err
	}
	if len(stored) > 0 {
		return &stored[0], nil
	}
	id, err := generate()
	if err != nil {
		return nil, err
	}
	if err := db.Update(func(tx store.Tx) error { return table.Put(tx, store.Key(0), *id) }); err != nil {
		return nil, err
	}
	return id, nil
}

func generate() (*Identity, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "llfeed volume"},
		KeyUsage:  x509.KeyUsageDigitalSignature,
		NotBefore: time.Now(),
		NotAfter:  time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, err
	}
	return &Identity{Seed: private.Seed(), Certificate: certificate}, nil
}

// Digest returns what a peer pins.
func (id *Identity) Digest() Digest { return sha256.Sum256(id.Certificate) }

// ServerTLS accepts any certificate whose key the client has. The server must judge each
// call by which certificate that was.
func (id *Identity) ServerTLS() *tls.Config {
	own := tls.Certificate{Certificate: [][]byte{id.Certificate}, PrivateKey: ed25519.NewKeyFromSeed(id.Seed)}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		Certificates:           []tls.Certificate{own},
	}
}

// ClientTLS accepts only the pinned certificate, and calls refused on seeing another.
func (id *Identity) ClientTLS(pinned Digest, refused func()) *tls.Config {
	cfg := id.ServerTLS()
	cfg.InsecureSkipVerify = true // The pin takes the place of the checks of chain and host name.
	cfg.VerifyConnection = func(state tls.ConnectionState) error {
		if OfPeer(state) != pinned {
			refused()
			return ErrWrongCertificate
		}
		return nil
	}
	return cfg
}

// OfPeer returns the digest of the certificate that the other end has shown, or zero.
func OfPeer(state tls.ConnectionState) Digest {
	if len(state.PeerCertificates) == 0 {
		return Digest{}
	}
	return sha256.Sum256(state.PeerCertificates[0].Raw)
}
