package sink

import (
	"context"
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// maxLookups bounds the search for a file that is renamed again and again.
const maxLookups = 16

func errKeepsMoving(fid format.FID) error {
	return Temporary(format.Errorf(syscall.EAGAIN, "%v is never where the server says it is", fid))
}

// Locate finds a file and describes it, or gives ENOENT if it was deleted. It tries
// guess first and takes any file there with the right inode number, which spares a
// call to the server but may find a deleted file's successor.
func (s *Session) Locate(ctx context.Context, fid format.FID, guess string) (string, Attributes, error) {
	path := guess
	for range maxLookups {
		a, err := Lstat(path)
		found := err == nil && a.Inode == fid.Seq
		failed := err != nil && !isMoved(err)
		if found || failed {
			return path, a, err
		}
		if path, err = s.Client.FIDToPath(ctx, fid); err != nil {
			return "", Attributes{}, err
		}
	}
	return "", Attributes{}, errKeepsMoving(fid)
}
