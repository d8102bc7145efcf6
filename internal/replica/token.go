package replica

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/identity"
)

const (
	tokenPrefix  = "lfs1."
	secretSize   = 32
	maxTokenFile = 8 << 10
	// minTokenLength is less than the length of any token.
	minTokenLength = 100
)

// Token lets one volume become a replica. As text it is tokenPrefix and its JSON in base64.
type Token struct {
	Address     string `json:"address"`
	Name        string `json:"name"`
	Certificate []byte `json:"certificate"` // the SHA-256 of the master's
	Secret      []byte `json:"secret"`
}

func newToken(name, address string, master identity.Digest) *Token {
	secret := make([]byte, secretSize)
	_, _ = rand.Read(secret) // It never fails.
	return &Token{Address: address, Name: name, Certificate: master[:], Secret: secret}
}

func (t *Token) encode() string {
	text, _ := json.Marshal(t) // It has only strings and bytes.
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(text)
}

// ReadToken reads a token from a file.
func ReadToken(path string) (*Token, error) {
	text, err := readTokenFile(path)
	if err != nil {
		errno := format.ErrnoOf(err)
		return nil, format.Errorf(errno, "token file %s: %v", format.Quote(hideToken(path)), errno)
	}
	token, ok := decodeToken(text)
	if !ok {
		return nil, format.Errorf(syscall.EINVAL,
			"%s does not hold a whole join token; 'lfs replica add' prints one", format.Quote(path))
	}
	return token, nil
}

func readTokenFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxTokenFile))
}

func decodeToken(text []byte) (*Token, bool) {
	// This drops line breaks, a byte order mark and the zeros of UTF-16.
	text = slices.DeleteFunc(text, func(b byte) bool { return b <= ' ' || b > '~' })
	encoded, isToken := bytes.CutPrefix(text, []byte(tokenPrefix))
	if !isToken {
		return nil, false
	}
	decoded, err := base64.RawURLEncoding.AppendDecode(nil, encoded)
	if err != nil {
		return nil, false
	}
	var t Token
	if err := json.Unmarshal(decoded, &t); err != nil {
		return nil, false
	}
	hasKeys := len(t.Certificate) == sha256.Size && len(t.Secret) == secretSize
	hasNames := format.CheckName("replica", t.Name) == nil && CheckAddress(t.Address) == nil
	return &t, hasKeys && hasNames
}

// hideToken keeps a token that was given in place of its file out of a message.
func hideToken(path string) string {
	if len(path) > minTokenLength && strings.HasPrefix(path, tokenPrefix) {
		return tokenPrefix + "..."
	}
	return path
}

// CheckAddress refuses what is not a host with a port.
func CheckAddress(address string) error {
	host, port, splitErr := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(port, 10, 16)
	goodHost := splitErr == nil && host != "" && format.Quote(host) == host
	goodPort := portErr == nil && number != 0
	if !goodHost || !goodPort {
		return format.Errorf(syscall.EINVAL, "bad address %s: want HOST:PORT", format.Quote(address))
	}
	return nil
}
