package replicas

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/test/harness"
)

// The mocks here speak the protocol to a real server, and get it wrong on purpose.

var topID = &rpc.FID{Oid: 1}

func mockTLS(t *testing.T) *tls.Config {
	public, private, err := ed25519.GenerateKey(nil)
	harness.Check(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	harness.Check(t, err)
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}}, InsecureSkipVerify: true}
}

// talk is one end of a connection.
type talk struct {
	t      *testing.T
	stream interface {
		Send(*rpc.PeerMessage) error
		Recv() (*rpc.PeerMessage, error)
	}
	generation uint64
	hello      *rpc.PeerMessage_Hello
	end        func()
}

func (c *talk) send(messages ...*rpc.PeerMessage) {
	for _, m := range messages {
		if m.Generation == 0 {
			m.Generation = c.generation
		}
		_ = c.stream.Send(m) // next tells why.
	}
}

// next returns the next message of a batch, or the error with which the other side hangs up.
func (c *talk) next() (*rpc.PeerMessage, error) {
	for {
		m, err := c.stream.Recv()
		switch {
		case err != nil && rpc.FromStatus(err) != nil:
			return nil, rpc.FromStatus(err)
		case err != nil:
			return nil, err
		case m.GetAbort() != nil:
			return nil, format.Errorf(syscall.Errno(m.GetAbort().GetErrno()), "%s", m.GetAbort().GetText())
		case m.GetWriters() == nil && m.GetHurry() == nil:
			return m, nil
		}
	}
}

func offerMessage(offer *rpc.PeerMessage_Offer) *rpc.PeerMessage {
	offer.Last = true
	return &rpc.PeerMessage{Body: &rpc.PeerMessage_Offer_{Offer: offer}}
}

// batch sends one offer, and these chunks if anything is wanted.
func (c *talk) batch(from, to *rpc.Position, offer *rpc.PeerMessage_Offer, deadline int64, chunks ...*rpc.PeerMessage_Chunk) (*rpc.PeerMessage_Outcome, error) {
	c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Begin_{Begin: &rpc.PeerMessage_Begin{From: from, To: to}}}, offerMessage(offer))
	for {
		switch m, err := c.next(); {
		case err != nil || m.GetOutcome() != nil:
			return m.GetOutcome(), err
		case len(m.GetWants().GetWants()) > 0:
			c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Data_{Data: &rpc.PeerMessage_Data{Chunks: chunks, Last: true}}}, offerMessage(&rpc.PeerMessage_Offer{}))
		default:
			c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Commit_{Commit: &rpc.PeerMessage_Commit{Deadline: deadline}}})
		}
	}
}

// receive takes a batch, asking first for these, and returns its end and its files.
func (c *talk) receive(wants ...*rpc.PeerMessage_Want) (to *rpc.Position, files []*rpc.PeerMessage_File, err error) {
	for {
		m, err := c.next()
		if files = append(files, m.GetOffer().GetFiles()...); err != nil || m.GetCommit() != nil {
			return to, files, err
		}
		if m.GetBegin() != nil {
			to = m.GetBegin().GetTo()
		} else if m.GetOffer().GetLast() {
			c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Wants_{Wants: &rpc.PeerMessage_Wants{Wants: wants, Last: true}}})
			wants = nil
		}
	}
}

func confirmation(at *rpc.Position) *rpc.PeerMessage {
	return &rpc.PeerMessage{Body: &rpc.PeerMessage_Outcome_{Outcome: &rpc.PeerMessage_Outcome{Committed: at}}}
}

func dirAt(id, dir *rpc.FID, name string) *rpc.PeerMessage_File {
	return &rpc.PeerMessage_File{Id: id, Dir: dir, Name: []byte(name), Mode: unix.S_IFDIR | 0o755, Born: true}
}

func fileAt(id, dir *rpc.FID, name string) *rpc.PeerMessage_File {
	return &rpc.PeerMessage_File{Id: id, Dir: dir, Name: []byte(name), Mode: unix.S_IFREG | 0o777, Logged: true}
}

// naming offers files, each under its name. The first is where the rest are.
func naming(files ...*rpc.PeerMessage_File) *rpc.PeerMessage_Offer {
	offer := &rpc.PeerMessage_Offer{Files: files}
	for _, f := range files[1:] {
		offer.Names = append(offer.Names, &rpc.PeerMessage_Name{Dir: f.GetDir(), Name: f.GetName(), File: f.GetId()})
	}
	return offer
}

type mockMaster struct {
	rpc.UnimplementedPeerServer
	t     *testing.T
	talks chan *talk
}

// newMockMaster returns one with a real replica.
func newMockMaster(t *testing.T) (*mockMaster, *site) {
	m, cfg := &mockMaster{t: t, talks: make(chan *talk)}, mockTLS(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(cfg)))
	rpc.RegisterPeerServer(server, m)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)

	pin := sha256.Sum256(cfg.Certificates[0].Certificate[0])
	token, err := json.Marshal(replica.Token{Address: listener.Addr().String(), Name: "copy", Certificate: pin[:], Secret: make([]byte, 32)})
	harness.Check(t, err)
	r := newSite(t, harness.Options{})
	harness.Check(t, os.WriteFile(r.tokenFile(), []byte("lfs1."+base64.RawURLEncoding.EncodeToString(token)), 0o600))
	r.Flags = []string{"--join", r.tokenFile()}
	r.start()
	return m, r
}

func (*mockMaster) Join(context.Context, *rpc.JoinRequest) (*rpc.Terms, error) {
	return &rpc.Terms{Fileset: format.Global}, nil
}

func (m *mockMaster) Follow(stream rpc.Peer_FollowServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	select {
	case m.talks <- &talk{t: m.t, stream: stream, hello: first.GetHello(), generation: first.GetHello().GetLastGeneration() + 1, end: cancel}:
	case <-ctx.Done():
	}
	<-ctx.Done()
	return nil
}

func (m *mockMaster) accept() *talk {
	c := harness.Receive(m.t, "the replica to connect", m.talks)
	c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Welcome_{Welcome: &rpc.PeerMessage_Welcome{}}})
	return c
}

type mockReplica struct {
	rpc.PeerClient
	t *testing.T
}

// dialMock returns a stranger.
func dialMock(t *testing.T, m *site) mockReplica {
	conn, err := grpc.NewClient("passthrough:///"+m.listening(), grpc.WithNoProxy(), grpc.WithTransportCredentials(credentials.NewTLS(mockTLS(t))))
	harness.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	return mockReplica{rpc.NewPeerClient(conn), t}
}

func newMockReplica(t *testing.T, m *site, fileset string) mockReplica {
	text := m.Lfs("replica", "add", "mock", "--fileset", fileset, "--writable", "--interval", "1h").OK().Text()
	decoded, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(text, "lfs1."))
	harness.Check(t, err)
	var token replica.Token
	harness.Check(t, json.Unmarshal(decoded, &token))
	r := dialMock(t, m)
	_, err = r.Join(harness.Context(t), &rpc.JoinRequest{Name: token.Name, Secret: token.Secret})
	harness.Check(t, err)
	return r
}

func (r mockReplica) connect(hello *rpc.PeerMessage_Hello) (*talk, *rpc.PeerMessage_Welcome, error) {
	stream, err := r.Follow(harness.Context(r.t))
	harness.Check(r.t, err)
	c := &talk{t: r.t, stream: stream}
	hello.Version = 1
	c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Hello_{Hello: hello}})
	m, err := c.next()
	c.generation = m.GetGeneration()
	return c, m.GetWelcome(), err
}
