package llapi

import (
	"errors"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

const (
	maxSymlinks = 40 // as in the kernel
	listAfter   = 32
)

// pathResolver makes paths absolute and free of symlinks. Its methods return
// their best result even with an error: the part that resolved, then the rest as
// it was written.
type pathResolver struct {
	workDir string                     // if empty, the process's
	dirs    map[string]string          // a long list of paths has few directories
	asked   map[string]int             // how many members were named in each
	links   map[string]map[string]bool // the symlinks of those that were listed
}

func newPathResolver(workDir string) *pathResolver {
	return &pathResolver{workDir: workDir, dirs: map[string]string{}, asked: map[string]int{}, links: map[string]map[string]bool{}}
}

// file does not follow a symlink in the last component.
func (r *pathResolver) file(name string) (string, error) {
	dir, base := path.Split(name)
	if base == "" || base == "." || base == ".." {
		return r.dir(name)
	}
	dir, err := r.dir(dir)
	return path.Join(dir, base), err
}

// member follows a symlink in the last component if it leads to a directory.
func (r *pathResolver) member(name string) (string, error) {
	resolved, err := r.file(name)
	if err != nil {
		return resolved, err
	}
	if r.maybeLink(resolved) {
		if dir, err := walk(resolved); err == nil {
			return dir, nil
		}
	}
	return resolved, nil
}

// maybeLink lists a directory that is asked about often, as on a mount each look at a
// file is a request to the server.
func (r *pathResolver) maybeLink(name string) bool {
	dir, base := path.Split(name)
	if r.asked[dir]++; r.asked[dir] == listAfter {
		if entries, err := os.ReadDir(dir); err == nil {
			r.links[dir] = map[string]bool{}
			for _, e := range entries {
				if e.Type() == os.ModeSymlink {
					r.links[dir][e.Name()] = true
				}
			}
		}
	}
	if links, listed := r.links[dir]; listed {
		return links[base]
	}
	_, err := unix.Readlink(name, make([]byte, 1))
	return err == nil || errors.Is(err, syscall.ENAMETOOLONG)
}

// dir follows every symlink.
func (r *pathResolver) dir(name string) (resolved string, err error) {
	if !path.IsAbs(name) {
		if r.workDir == "" {
			if r.workDir, err = getwd(); err != nil {
				return "", err
			}
		}
		name = r.workDir + "/" + name
	}
	if resolved, ok := r.dirs[name]; ok {
		return resolved, nil
	}
	if resolved, err = walk(name); err == nil {
		r.dirs[name] = resolved
	}
	return resolved, err
}

// walk resolves the absolute path of a directory. It goes by descriptor, one
// component at a time, so PATH_MAX does not limit it.
func walk(name string) (string, error) {
	fd := unix.AT_FDCWD
	defer func() { closeDir(fd) }()
	resolved, todo := "/", components(name)
	target := make([]byte, unix.PathMax)
	for links := 0; len(todo) > 0; {
		next, err := unix.Openat(fd, todo[0], unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		switch {
		case err == nil:
			closeDir(fd)
			if todo[0] == "/" {
				resolved = "/"
			}
			fd, resolved, todo = next, path.Join(resolved, todo[0]), todo[1:]
			continue
		case errors.Is(err, syscall.EINTR): // Go's own signals can interrupt a FUSE lookup.
			continue
		case errors.Is(err, syscall.ENOTDIR):
			n, linkErr := unix.Readlinkat(fd, todo[0], target)
			if errors.Is(linkErr, syscall.EINTR) {
				continue
			}
			if links++; links > maxSymlinks {
				err = syscall.ELOOP
			} else if linkErr == nil {
				todo = append(components(string(target[:n])), todo[1:]...)
				continue
			}
		}
		return path.Join(resolved, path.Join(todo...)), err
	}
	return resolved, nil
}

// components splits a path. The first of an absolute one is "/".
func components(name string) []string {
	parts := strings.FieldsFunc(name, func(r rune) bool { return r == '/' })
	if path.IsAbs(name) {
		return slices.Insert(parts, 0, "/")
	}
	return parts
}

func closeDir(fd int) {
	if fd != unix.AT_FDCWD {
		_ = unix.Close(fd) // Nothing was written.
	}
}

// getwd asks the kernel first, because os.Getwd stats the directory and so fails
// on a dead mount. Only os.Getwd copes with a path beyond PATH_MAX.
func getwd() (string, error) {
	if dir, err := unix.Getwd(); err == nil {
		return dir, nil
	}
	return os.Getwd()
}

// wirePath resolves a caller's path for a request.
func wirePath(name string, resolve func(string) (string, error)) ([]byte, error) {
	if name == "" {
		return nil, format.Errorf(syscall.ENOENT, "the path is empty")
	}
	if strings.ContainsRune(name, 0) {
		return nil, format.Errorf(syscall.EINVAL, "path %s contains a NUL byte", format.Quote(name))
	}
	resolved, err := resolve(name)
	// The server judges a missing path, which may be a fileset's deleted member.
	// But ".." after a missing directory would have turned it into another path.
	missing := errors.Is(err, syscall.ENOENT) && path.IsAbs(resolved) && !slices.Contains(components(name), "..")
	// On a dead mount the call itself has the better message.
	if err != nil && !missing && !errors.Is(err, syscall.ENOTCONN) {
		return nil, pathError(format.Quote(name), err)
	}
	return []byte(resolved), nil
}
