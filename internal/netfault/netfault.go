// Package netfault sorts the errors of a network connection. A peer that is away is worth
// another try, and one that refuses a certificate is not. No error is of both kinds.
package netfault

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"syscall"
)

// IsCertificate reports whether either side has refused the other's certificate, or
// something else in its TLS handshake.
func IsCertificate(err error) bool {
	// crypto/tls has no exported type for the alerts that it receives.
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "remote error" {
		return true
	}
	return is[*tls.CertificateVerificationError](err) || is[x509.UnknownAuthorityError](err) ||
		is[x509.CertificateInvalidError](err) || is[x509.HostnameError](err)
}

// IsOutage reports whether the peer could not be found or reached, hung up, or was too slow.
func IsOutage(err error) bool {
	if IsCertificate(err) {
		return false
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok && !is[*net.OpError](err) {
		// Every errno passes for a net.Error, even that of reading a key.
		return errno == syscall.ECONNRESET || errno == syscall.EPIPE || errno == syscall.ETIMEDOUT
	}
	hungUp := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	return hungUp || is[net.Error](err) || errors.Is(err, context.Canceled)
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}
