package process

import (
	"bytes"
	"errors"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// status is the text of /proc/TID/status.
type status []byte

// These keys find the lines of a status. Each starts with a newline, which the kernel
// escapes in the task's name, so a task cannot forge a line.
const (
	pidLine           = "\nTgid:"
	uidLine           = "\nUid:"
	gidLine           = "\nGid:"
	groupsLine        = "\nGroups:"
	memorySizeLine    = "\nVmSize:"
	codeSizeLine      = "\nVmExe:"
	threadsLine       = "\nThreads:"
	permittedCapsLine = "\nCapPrm:"
	effectiveCapsLine = "\nCapEff:"
)

// fsIDColumn is the last column of the lines of ids, after the real, effective and saved id.
const fsIDColumn = 3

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

// readStatusAt is readStatus for a file that is not open.
func readStatusAt(path string, buf status) (status, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return buf[:0], err
	}
	defer unix.Close(fd)
	return readStatus(fd, buf)
}

// line returns what follows key, or nil.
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

var unescapeName = strings.NewReplacer(`\n`, "\n", `\\`, `\`)

// name returns the task's name, as its comm file has it.
func (s status) name() string {
	first, _, _ := bytes.Cut(s, []byte{'\n'})
	return unescapeName.Replace(string(bytes.TrimPrefix(first, []byte("Name:\t"))))
}

// pid returns the id of the task's process.
func (s status) pid() (uint32, bool) {
	pid, ok := s.number(pidLine, 0, 10)
	return uint32(pid), ok
}

func (s status) caps(key string) (Caps, bool) {
	bits, ok := s.number(key, 0, 16)
	return Caps(bits), ok
}

// soleID returns the id that fills a line of ids. It fails for a task that has several,
// since that can switch between them and may have done so.
func (s status) soleID(key string) (uint32, bool) {
	id, ok := s.number(key, fsIDColumn, 10)
	for column := range fsIDColumn {
		if other, _ := s.number(key, column, 10); other != id {
			return 0, false
		}
	}
	return uint32(id), ok
}

func (s status) hasSameIDs(other status) bool {
	return bytes.Equal(s.line(uidLine), other.line(uidLine)) && bytes.Equal(s.line(gidLine), other.line(gidLine))
}

// hasIDs reports whether these are the task's fsuid and fsgid.
func (s status) hasIDs(uid, gid uint32) bool {
	fsuid, uidOK := s.number(uidLine, fsIDColumn, 10)
	fsgid, gidOK := s.number(gidLine, fsIDColumn, 10)
	return uidOK && gidOK && fsuid == uint64(uid) && fsgid == uint64(gid)
}

// isNFSServer goes by the name, which any program can take, and by the lack of an
// address space, which only the kernel's own threads have while they run.
func (s status) isNFSServer() bool {
	return bytes.HasPrefix(s, []byte("Name:\tnfsd\n")) && s.line(memorySizeLine) == nil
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
