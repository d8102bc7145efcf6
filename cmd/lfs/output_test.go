package main

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/rpc/rpctest"
)

// oddVolume has names and counts that are hard to print, and hard to get from a real server.
type oddVolume struct {
	rpc.UnimplementedControlServer
	dir string
}

func serveOddVolume(t *testing.T) (s *shell, dir string) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
	s = newShell(t)
	rpctest.Serve(t, s.runtimeDir, "data", dir, &oddVolume{dir: dir})
	return s, dir
}

func (*oddVolume) FeedList(context.Context, *rpc.Empty) (*rpc.Feeds, error) {
	long := strings.Repeat("long", 16)
	return &rpc.Feeds{Feeds: []*rpc.Feed{
		{Name: "audit", Fileset: format.Global},
		{
			Name: long + "_01", Fileset: long, Aborted: true, LastSeq: 123456789, Expired: 9876543, Gaps: 12,
			Oldest: time.Now().Add(-1000 * time.Hour).UnixNano(),
		},
	}}, nil
}

func (*oddVolume) FeedDestroy(_ context.Context, name *rpc.Name) (*rpc.Empty, error) {
	return nil, rpc.ToStatus(format.Errorf(syscall.ENOENT, "no feed %s", name.GetName()))
}

func (*oddVolume) FilesetAdd(_ context.Context, request *rpc.FilesetRequest) (*rpc.Empty, error) {
	for i, path := range request.GetPaths() {
		if _, err := os.Lstat(string(path)); err != nil {
			return nil, rpc.ToStatus(&rpc.ItemError{Index: i, Err: format.Errorf(syscall.ENOENT, "no such file")})
		}
	}
	return &rpc.Empty{}, nil
}

func (*oddVolume) PathToFID(context.Context, *rpc.Path) (*rpc.Located, error) {
	return &rpc.Located{Fid: &rpc.FID{Seq: 1}}, nil
}

func (v *oddVolume) FIDToPath(_ context.Context, request *rpc.FIDRequest) (*rpc.Located, error) {
	if request.GetFid().GetSeq() != 1 {
		return nil, rpc.ToStatus(format.Errorf(syscall.ENOENT, "it was deleted"))
	}
	return &rpc.Located{Links: []*rpc.Link{
		{Path: []byte(v.dir + "/a b"), Parent: &rpc.FID{Seq: 2}},
		{Path: []byte(v.dir + "/sub/\n\xff"), Parent: &rpc.FID{Seq: 3}},
	}}, nil
}

func TestFIDCommandsPrintAsLustreDoes(t *testing.T) {
	s, dir := serveOddVolume(t)
	const fid = "[0x1:0x0:0x0]"
	for line, want := range map[string]result{
		"path2fid a":                      {stdout: fid + "\n"},
		"path2fid a / b":                  {18, "a: " + fid + "\nb: " + fid + "\n", "outside"},
		"path2fid --parents a":            {stdout: "[0x2:0x0:0x0]/a b\t[0x3:0x0:0x0]/\"\\n\\xff\"\n"},
		"path2fid --json a\xff":           {stdout: `[{"path":"a\ufffd","path_base64":"Yf8=","fid":"` + fid + "\"}]\n"},
		"fid2path data 1:0:0":             {stdout: "a b\n\"sub/\\n\\xff\"\n"},
		"fid2path -0 " + dir + " " + fid:  {stdout: dir + "/a b\x00" + dir + "/sub/\n\xff\x00"},
		"fid2path -fcn -l 1 " + fid:       {stdout: fid + " 1 \"\\n\\xff\"\n"},
		"fid2path -l 2 " + fid:            {2, "", "no link 2"},
		"fid2path -l 0 9:0:0 " + fid:      {2, dir + "/a b\n", "deleted"},
		"fid2path -l 0 data 1:0:z " + fid: {22, "a b\n", "bad FID"},
		"fid2file " + fid:                 {stdout: "a b\n"},
	} {
		s.expect(line, want)
	}
}

func TestBadPathIsNamedByItsLine(t *testing.T) {
	s, _ := serveOddVolume(t)
	s.stdin = "\ufeff.\r\n\r\nmissing\r\n"
	s.expect("fileset add x . --from -", result{status: 2, stderr: "standard input: line 3: no such file"})
	s.expect("fileset add x missing --from -", result{status: 2, stderr: "lfs: no such file"})
	s.stdin = "\n/\n"
	s.expect("fileset add x --from -", result{status: 18, stderr: "standard input: line 2: / is outside"})
}

func TestMissingFeed(t *testing.T) {
	s, _ := serveOddVolume(t)
	s.expect("feed destroy adit", result{status: 2, stderr: "no feed adit; did you mean audit?"})
	s.expect("feed destroy adit --if-exists", result{})
}

func TestFeedListFitsATerminal(t *testing.T) {
	s, _ := serveOddVolume(t)
	if first, _, _ := strings.Cut(s.run("feed list").stdout, "\n"); first != "audit\tGLOBAL\tactive\tno\t0\t-\t0\t0" {
		t.Errorf("in a pipe the first line is %q", first)
	}
	s.terminal = true
	table := s.run("feed list").stdout
	for line := range strings.SplitSeq(table, "\n") {
		if utf8.RuneCountInString(line) > 80 || !strings.Contains(table, "_01") || !strings.Contains(table, "123,456,789  41d16h") {
			t.Fatalf("got\n%s", table)
		}
	}
}
