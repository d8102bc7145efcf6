package undo

import (
	"bytes"
	"os"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/tree"
)

const compareChunk = 256 << 10

// dataDiffers reports whether putting its pieces back would change a file of the right size.
func (u *Undo) dataDiffers(f *fileHistory) (differs bool, err error) {
	file, err := u.cfg.Tree.OpenFile(f.FID, unix.O_RDONLY|unix.O_NOATIME)
	if err != nil {
		return false, err
	}
	defer file.Close()
	for i := 0; i < len(f.pieces) && err == nil && !differs; i++ {
		differs, err = u.pieceDiffers(file, f.pieces[i])
	}
	return differs, err
}

func (u *Undo) pieceDiffers(file *os.File, p piece) (bool, error) {
	written, err := tree.Written(int(file.Fd()), p.Offset, p.Offset+p.Length)
	if err != nil || p.Saved == hole {
		return written > 0, err
	}
	data, err := u.openData(p.segment)
	if err != nil {
		return false, err
	}
	defer data.Close()
	if saved, err := tree.Written(int(data.Fd()), p.Saved, p.Saved+p.Length); err != nil || saved != written {
		return true, err
	}
	now, then := make([]byte, min(p.Length, compareChunk)), make([]byte, min(p.Length, compareChunk))
	for done := int64(0); done < p.Length; done += compareChunk {
		n := min(p.Length-done, compareChunk)
		if _, err := data.ReadAt(then[:n], p.Saved+done); err != nil {
			return false, err
		}
		// A writer may cut the file short during a dry run.
		if got, _ := file.ReadAt(now[:n], p.Offset+done); !bytes.Equal(now[:got], then[:n]) {
			return true, nil
		}
	}
	return false, nil
}
