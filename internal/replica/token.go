package replica

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

const (
	tokenPrefix  = "lfs1."
	secretSize   = 32
	maxTokenFile = 8 << 10
)

// Token lets one volume become a replica.
type Token struct {
	Address     string `json:"address"`
	Name        string `json:"name"`
	Certificate []byte `json:"certificate"` // the SHA-256 of the master's
	Secret      []byte `json:"secret"`
}

func (t *Token) encode() string {
	text, _ := json.Marshal(t) // It has only strings and bytes.
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(text)
}

// ReadToken reads a token from a file.
func ReadToken(path string) (*Token, error) {
	file, err := os.Open(path)
	var text []byte
	if err == nil {
		defer file.Close()
		text, err = io.ReadAll(io.LimitReader(file, maxTokenFile))
	}
	if err != nil {
		return nil, format.Errorf(format.ErrnoOf(err), "token file %s: %v", format.Quote(shorten(path)), format.ErrnoOf(err))
	}
	// This drops line breaks, a byte order mark and the zeros of UTF-16.
	text = slices.DeleteFunc(text, func(b byte) bool { return b <= ' ' || b > '~' })
	text, isToken := bytes.CutPrefix(text, []byte(tokenPrefix))
	var t Token
	if text, err = base64.RawURLEncoding.AppendDecode(nil, text); err == nil {
		err = json.Unmarshal(text, &t)
	}
	if !isToken || err != nil || len(t.Certificate) != sha256.Size || len(t.Secret) != secretSize ||
		format.CheckName("replica", t.Name) != nil || CheckAddress(t.Address) != nil {
		return nil, format.Errorf(syscall.EINVAL, "%s does not hold a whole join token; 'lfs replica add' prints one", format.Quote(path))
	}
	return &t, nil
}

// shorten keeps a token that was given in place of its file out of the message.
func shorten(path string) string {
	if len(path) > 100 && path[:len(tokenPrefix)] == tokenPrefix {
		return tokenPrefix + "..."
	}
	return path
}

// CheckAddress refuses what is not a host with a port.
func CheckAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if number, _ := strconv.ParseUint(port, 10, 17); err != nil || host == "" || number == 0 || number > 65535 || format.Quote(host) != host {
		return format.Errorf(syscall.EINVAL, "bad address %s: want HOST:PORT", format.Quote(address))
	}
	return nil
}
