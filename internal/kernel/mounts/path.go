package mounts

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Resolve returns the absolute path of a directory, without symbolic links.
// Unlike filepath.EvalSymlinks it works on the root of a dead mount.
func Resolve(dir string) (string, error) {
	path := dir
	if !filepath.IsAbs(dir) && dir != "" {
		// A relative lookup would ask the working directory, which may be dead.
		cwd, err := unix.Getwd()
		if err != nil {
			return "", failure("find", dir, err)
		}
		path = cwd + "/" + dir
	}
	// So would a final dot.
	for strings.HasSuffix(path, "/.") || (len(path) > 1 && strings.HasSuffix(path, "/")) {
		path = path[:len(path)-1]
	}
	fd, err := unix.Open(path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", failure("use", dir, err)
	}
	defer unix.Close(fd)
	resolved, err := os.Readlink("/proc/thread-self/fd/" + strconv.Itoa(fd))
	if err != nil {
		return "", failure("ask /proc for the path of", dir, err)
	}
	return resolved, nil
}

// Within reports whether path is dir or lies below it.
func Within(path, dir string) bool {
	rest, ok := strings.CutPrefix(path, dir)
	return ok && (rest == "" || rest[0] == '/' || dir == "/")
}
