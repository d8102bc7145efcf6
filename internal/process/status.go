package process

import (
	"bytes"
	"errors"
	"strconv"

	"golang.org/x/sys/unix"
)

// status is the text of /proc/TID/status.
type status []byte

// readStatus reads the whole file in one call, so that its lines describe one
// moment. It reuses buf, which a long list of groups can outgrow.
func readStatus(fd int, buf status) (status, error) {
	buf = buf[:cap(buf)]
	for {
		if len(buf) > 0 {
			n, err := unix.Pread(fd, buf, 0)
			if errors.Is(err, unix.EINTR) {
				continue
			}
			if err != nil {
				return buf[:0], err
			}
			if n < len(buf) {
				return buf[:n], nil
			}
		}
		buf = make(status, max(4096, 4*len(buf)))
	}
}

// line returns what follows key, or nil. A key starts with a newline, which
// the kernel escapes in the task's name, so a task cannot forge a line.
func (s status) line(key string) []byte {
	_, rest, found := bytes.Cut(s, []byte(key))
	if !found {
		return nil
	}
	value, _, _ := bytes.Cut(rest, []byte{'\n'})
	return value
}

// number returns a line's column, counted from 0.
func (s status) number(key string, column, base int) (uint64, bool) {
	for field := range bytes.FieldsSeq(s.line(key)) {
		if column == 0 {
			n, err := strconv.ParseUint(string(field), base, 64)
			return n, err == nil
		}
		column--
	}
	return 0, false
}

// hasIDs reports whether these are the task's fsuid and fsgid.
func (s status) hasIDs(uid, gid uint32) bool {
	const fsColumn = 3
	fsuid, uidOK := s.number("\nUid:", fsColumn, 10)
	fsgid, gidOK := s.number("\nGid:", fsColumn, 10)
	return uidOK && gidOK && fsuid == uint64(uid) && fsgid == uint64(gid)
}

// isNFSServer goes by the name, which any program can take, and by the lack of an
// address space, which only the kernel's own threads have while they run.
func (s status) isNFSServer() bool {
	return bytes.HasPrefix(s, []byte("Name:\tnfsd\n")) && s.line("\nVmSize:") == nil
}

func parseGroups(line []byte) (groups []uint32, ok bool) {
	for field := range bytes.FieldsSeq(line) {
		gid, err := strconv.ParseUint(string(field), 10, 32)
		if err != nil {
			return nil, false
		}
		groups = append(groups, uint32(gid))
	}
	return groups, true
}
