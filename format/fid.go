package format

import (
	"encoding/binary"
	"strconv"
	"strings"
	"syscall"
)

// FID identifies a file within its volume. It survives renames and restarts and
// is never given to another file. Seq is the inode number and OID its generation.
type FID struct {
	Seq uint64
	OID uint32
	Ver uint32
}

// FIDSize is the length of a FID's binary form.
const FIDSize = 16

// IsZero reports whether f names no file.
func (f FID) IsZero() bool { return f == FID{} }

func (f FID) String() string { return string(f.appendText(nil)) }

func (f FID) appendText(b []byte) []byte {
	b = append(b, '[')
	if f.Seq != 0 { // Lustre prints a zero sequence bare.
		b = append(b, "0x"...)
	}
	b = appendHex(b, f.Seq)
	b = appendHex(append(b, ":0x"...), uint64(f.OID))
	b = appendHex(append(b, ":0x"...), uint64(f.Ver))
	return append(b, ']')
}

// MarshalText implements encoding.TextMarshaler.
func (f FID) MarshalText() ([]byte, error) { return f.appendText(nil), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (f *FID) UnmarshalText(text []byte) (err error) {
	*f, err = ParseFID(string(text))
	return err
}

// ParseFID reads three hexadecimal numbers split by colons, with or without brackets.
func ParseFID(s string) (FID, error) {
	bad := Errorf(syscall.EINVAL, "bad FID %q: want the form [0x2a:0x91f3:0x0]", s)
	text := strings.TrimSpace(s)
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		text = text[1 : len(text)-1]
	}
	parts := strings.Split(strings.ToLower(text), ":")
	if len(parts) != 3 {
		return FID{}, bad
	}
	var n [3]uint64
	for i, bits := range [3]int{64, 32, 32} {
		var err error
		if n[i], err = strconv.ParseUint(strings.TrimPrefix(parts[i], "0x"), 16, bits); err != nil {
			return FID{}, bad
		}
	}
	return FID{Seq: n[0], OID: uint32(n[1]), Ver: uint32(n[2])}, nil
}

// Append appends the FID's binary form, the C ll_fid.
func (f FID) Append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint64(b, f.Seq)
	b = binary.LittleEndian.AppendUint32(b, f.OID)
	return binary.LittleEndian.AppendUint32(b, f.Ver)
}

// DecodeFID reads the binary form from b, which holds at least FIDSize bytes.
func DecodeFID(b []byte) FID {
	return FID{Seq: le.Uint64(b), OID: le.Uint32(b[8:]), Ver: le.Uint32(b[12:])}
}
