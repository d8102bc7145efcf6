package llapi

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	maxSymlinks = 40 // as in the kernel
	// listAfter is how many members of one directory are looked at singly before it is listed.
	listAfter = 32
)

// pathResolver makes paths absolute and free of symlinks. Its methods return
// their best result even with an error: the part that resolved, then the rest as
// it was written.
//
// It looks into a mount only while that mount's server answers.
type pathResolver struct {
	ctx        context.Context
	runtimeDir string
	workDir    string                     // if empty, the process's
	dirs       map[string]string          // a long list of paths has few directories
	asked      map[string]int             // how many members were named in each
	links      map[string]map[string]bool // the symlinks of those that were listed
	entered    map[rpc.Home]bool          // the servers whose mounts it has looked into
	// gaveUp is set once a server was silent or ctx has ended. Nothing is resolved after that.
	gaveUp error
}

func newPathResolver(ctx context.Context, runtimeDir, workDir string) *pathResolver {
	return &pathResolver{
		ctx: ctx, runtimeDir: cmp.Or(runtimeDir, rpc.DefaultRuntimeDir), workDir: workDir,
		dirs: map[string]string{}, asked: map[string]int{},
		links: map[string]map[string]bool{}, entered: map[rpc.Home]bool{},
	}
}

// paths returns a resolver for the paths of one call.
func (c *Client) paths(ctx context.Context) *pathResolver {
	return newPathResolver(ctx, c.volume.RuntimeDir, "")
}

// visit runs system calls as liveness.Visit does. Its result is void once r.gaveUp is set.
func visit[Result any](r *pathResolver, work func(*liveness.Visitor) Result) (result Result) {
	if r.gaveUp != nil {
		return result
	}
	type outcome struct {
		result  Result
		entered []rpc.Home
	}
	done, err := liveness.Visit(r.ctx, r.runtimeDir, func(v *liveness.Visitor) outcome {
		result := work(v)
		return outcome{result: result, entered: v.Entered()}
	})
	for _, home := range done.entered {
		r.entered[home] = true
	}
	if liveness.IsSilence(err) {
		r.gaveUp = err
	} else if err != nil {
		r.gaveUp = interrupted("resolving a path", r.ctx.Err())
	}
	return done.result
}

// enter waits for the server that answers for a resolved path, if there is one.
func (r *pathResolver) enter(resolved string) error {
	_ = visit(r, func(v *liveness.Visitor) error { return v.Enter(resolved) }) // gaveUp has it.
	return r.gaveUp
}

// file resolves a path, but does not follow a symlink in its last component.
func (r *pathResolver) file(name string) (string, error) {
	dir, base := path.Split(name)
	if base == "" || base == "." || base == ".." {
		return r.dir(name)
	}
	dir, err := r.dir(dir)
	return path.Join(dir, base), err
}

// member resolves the path of a fileset's member. It follows a symlink in the last component
// if that leads to a directory.
func (r *pathResolver) member(name string) (string, error) {
	resolved, err := r.file(name)
	if err != nil {
		return resolved, err
	}
	if r.maybeLink(resolved) {
		if dir, err := r.walk(resolved); err == nil {
			return dir, nil
		}
	}
	return resolved, r.gaveUp
}

// maybeLink reports whether a resolved path may be a symlink. It lists a directory that is
// asked about often, as on a mount each look at a file is a request to the server.
func (r *pathResolver) maybeLink(name string) bool {
	dir, base := path.Split(name)
	r.asked[dir]++
	if r.asked[dir] == listAfter {
		r.links[dir] = visit(r, func(v *liveness.Visitor) map[string]bool { return listLinks(v, dir) })
	}
	if links := r.links[dir]; links != nil {
		return links[base]
	}
	return visit(r, func(v *liveness.Visitor) bool {
		if v.Enter(dir) != nil {
			return false
		}
		_, err := unix.Readlink(name, make([]byte, 1))
		return err == nil || errors.Is(err, syscall.ENAMETOOLONG)
	})
}

// listLinks returns the names of a directory's symlinks, or nil if it cannot be listed.
func listLinks(v *liveness.Visitor, dir string) map[string]bool {
	if v.Enter(dir) != nil {
		return nil
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil
	}
	links := map[string]bool{}
	for _, e := range entries {
		if e.Type() == os.ModeSymlink {
			links[e.Name()] = true
		}
	}
	return links
}

// dir resolves the path of a directory, and follows every symlink.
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
	if resolved, err = r.walk(name); err == nil {
		r.dirs[name] = resolved
	}
	return resolved, err
}

// walk resolves the absolute path of a directory.
func (r *pathResolver) walk(name string) (string, error) {
	type outcome struct {
		resolved string
		err      error
	}
	done := visit(r, func(v *liveness.Visitor) outcome {
		resolved, err := walkComponents(v, name)
		return outcome{resolved: resolved, err: err}
	})
	if r.gaveUp != nil {
		return path.Clean(name), r.gaveUp
	}
	return done.resolved, done.err
}

// walkComponents goes by descriptor, one component at a time, so PATH_MAX does not limit it.
func walkComponents(v *liveness.Visitor, name string) (string, error) {
	fd := unix.AT_FDCWD
	defer func() { closeDir(fd) }()
	resolved := "/"
	todo := components(name)
	target := make([]byte, unix.PathMax)
	for links := 0; len(todo) > 0; {
		if err := v.Enter(resolved); err != nil {
			return "", err
		}
		next, err := unix.Openat(fd, todo[0], unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		switch {
		case err == nil:
			closeDir(fd)
			if todo[0] == "/" {
				resolved = "/"
			}
			fd = next
			resolved = path.Join(resolved, todo[0])
			todo = todo[1:]
			continue
		case errors.Is(err, syscall.EINTR): // Go's own signals can interrupt a FUSE lookup.
			continue
		case errors.Is(err, syscall.ENOTDIR):
			n, linkErr := unix.Readlinkat(fd, todo[0], target)
			if errors.Is(linkErr, syscall.EINTR) {
				continue
			}
			links++
			if links > maxSymlinks {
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
	if _, cutShort := errors.AsType[*interruptedError](err); cutShort || liveness.IsSilence(err) {
		return nil, err
	}
	// The server judges a missing path, which may be a fileset's deleted member.
	// But ".." after a missing directory would have turned it into another path.
	missing := errors.Is(err, syscall.ENOENT) && path.IsAbs(resolved) && !slices.Contains(components(name), "..")
	// On a dead mount the call itself has the better message.
	if err != nil && !missing && !errors.Is(err, syscall.ENOTCONN) {
		return nil, pathError(format.Quote(name), err)
	}
	return []byte(resolved), nil
}

// formerFile resolves a path whose directories may since have given way to files.
func (r *pathResolver) formerFile(name string) (string, error) {
	resolved, err := r.file(name)
	if errors.Is(err, syscall.ENOTDIR) {
		err = syscall.ENOENT
	}
	return resolved, err
}
