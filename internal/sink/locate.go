package sink

import (
	"context"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// maxChases bounds the pursuit of a file that is renamed again and again.
const maxChases = 16

func errRestless(fid format.FID) error {
	return Temporary(format.Errorf(syscall.EAGAIN, "%v is never where the server says it is", fid))
}

// Locate finds a file and describes it, or gives ENOENT if it was deleted. It tries
// guess first and takes any file there with the right inode number, which spares a
// call to the server but may find a deleted file's successor.
func (s *Session) Locate(ctx context.Context, fid format.FID, guess string) (string, Attributes, error) {
	path := guess
	for range maxChases {
		a, err := Lstat(path)
		if err == nil && a.Inode == fid.Seq || err != nil && !isMoved(err) {
			return path, a, err
		}
		if path, err = s.Client.FIDToPath(ctx, fid); err != nil {
			return "", Attributes{}, err
		}
	}
	return "", Attributes{}, errRestless(fid)
}
