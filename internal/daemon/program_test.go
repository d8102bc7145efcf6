package daemon

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/internal/handover"
)

func TestTheOutcomeOfATrial(t *testing.T) {
	for _, c := range []struct {
		script string
		errno  syscall.Errno
		words  string
	}{
		{script: "echo lfs 0.1.0", errno: syscall.EOPNOTSUPP, words: "too old"},
		{
			script: fmt.Sprintf("echo it is older >&2; exit %d", syscall.EPROTONOSUPPORT),
			errno:  syscall.EOPNOTSUPP, words: "it is older",
		},
		{script: "echo a library is missing >&2; exit 127", errno: syscall.ENOEXEC, words: "a library is missing"},
		{script: "exit 3", errno: syscall.ENOEXEC, words: "exit status 3"},
	} {
		path := filepath.Join(t.TempDir(), "lfs")
		if err := os.WriteFile(path, []byte("#!/bin/sh\n"+c.script+"\n"), 0o700); err != nil {
			t.Fatal(err)
		}
		program := &Program{process: &handover.Process{Program: []byte(path)}}
		err := program.Try(t.Context(), &handover.State{})
		if !errors.Is(err, c.errno) || !strings.Contains(err.Error(), c.words) {
			t.Errorf("%s: got %v, want %v with %q", c.script, err, c.errno, c.words)
		}
	}
}
