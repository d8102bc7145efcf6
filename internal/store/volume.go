package store

import (
	"crypto/rand"
	"fmt"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// Version is the format of the definitions and of the state directory around them.
const Version = 1

// UUID tells a volume or a feed from every other.
type UUID [16]byte

// NewUUID returns a random UUID.
func NewUUID() (u UUID) {
	_, _ = rand.Read(u[:]) // It never fails.
	u[6] = u[6]&0x0f | 0x40
	u[8] = u[8]&0x3f | 0x80
	return u
}

func (u UUID) String() string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", u[:4], u[4:6], u[6:8], u[8:10], u[10:])
}

// Volume is what the state belongs to.
type Volume struct {
	Version int        `json:"version"`
	UUID    UUID       `json:"uuid"`
	Root    format.FID `json:"root"`
	Dir     []byte     `json:"dir"` // where the files were last seen
}

const volumes Table[Volume] = "volume"

// Volume returns the volume's description, whose Version is 0 in a new store.
func (s *Store) Volume() (Volume, error) {
	all, err := volumes.All(s)
	if len(all) == 0 || err != nil {
		return Volume{}, err
	}
	return all[0], nil
}

func (v Volume) supported() error {
	if v.Version > Version {
		return format.Errorf(syscall.EPROTONOSUPPORT,
			"%s has format version %d, and this lfs reads up to %d: upgrade llfeed", FileName, v.Version, Version)
	}
	return nil
}

// SetVolume stores the volume's description.
func (s *Store) SetVolume(v Volume) error {
	return s.Update(func(tx Tx) error { return volumes.Put(tx, Key(0), v) })
}
