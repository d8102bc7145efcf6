package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"

	"golang.org/x/sys/unix"
)

const (
	churnRole  = "churn-child"
	churnFiles = 10_000
	largeSize  = 512 << 20
	smallSize  = 64 << 20
)

// The workloads.
const (
	unpack     = "unpack"
	readTree   = "read tree"
	removeTree = "rm -r"
	churnOne   = "churn ×1"
	churnFour  = "churn ×4"
	writeLarge = "write 1M"
	readLarge  = "read 1M"
	writeSmall = "write 4K"
	readSmall  = "read 4K"
)

// workload runs in a directory, after those before it.
type workload struct {
	name, group string
	creations   int
	prepare     func(dir string) error // not timed; may be nil
	run         func(dir string) error
}

func (r *rig) workloads() (chosen []workload) {
	untar := func(dir string) error { return r.run("tar", "-C", dir, "-xf", r.archive) }
	tar := func(dir string) error {
		return r.command(r.ctx, "tar", "-C", dir, "-cf", "/dev/zero", "src").Run() // It would not read for /dev/null.
	}
	remove := func(dir string) error { return r.run("rm", "-r", dir+"/src") }
	churn := func(processes int) func(string) error {
		return func(dir string) error { return r.churn(dir, processes) }
	}
	transfer := func(do func(path string, size, block int) error, name string, size, block int) func(string) error {
		return func(dir string) error { return do(dir+"/"+name, size, block) }
	}
	for _, w := range []workload{
		{name: unpack, group: "tree", creations: r.entries, run: untar},
		{name: readTree, group: "tree", run: tar},
		{name: removeTree, group: "tree", run: remove},
		{name: churnOne, group: "churn", creations: churnFiles + 1, run: churn(1)},
		{name: churnFour, group: "churn", creations: churnFiles + 4, run: churn(4)},
		{name: writeLarge, group: "data", creations: 1, prepare: r.warm, run: transfer(write, "large", largeSize, 1<<20)},
		{name: readLarge, group: "data", prepare: r.warm, run: transfer(read, "large", largeSize, 1<<20)},
		{name: writeSmall, group: "data", creations: 1, prepare: r.warm, run: transfer(write, "small", smallSize, 4<<10)},
		{name: readSmall, group: "data", prepare: r.warm, run: transfer(read, "small", smallSize, 4<<10)},
	} {
		if r.opts.workload.MatchString(w.group) {
			chosen = append(chosen, w)
		}
	}
	return chosen
}

// warm touches the memory that the page cache is about to take. A virtual machine
// is slow to get a page for the first time.
func (r *rig) warm(string) error {
	path := r.disk + "/warm"
	return errors.Join(write(path, 2*largeSize, 1<<20), os.Remove(path))
}

func write(path string, size, block int) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	buf := make([]byte, block)
	for i := range buf {
		buf[i] = byte(i)
	}
	for ; size > 0 && err == nil; size -= block {
		_, err = f.Write(buf)
	}
	return errors.Join(err, f.Close())
}

func read(path string, size, block int) error {
	f, err := os.Open(path)
	for buf := make([]byte, block); size > 0 && err == nil; size -= block {
		_, err = io.ReadFull(f, buf)
	}
	return errors.Join(err, f.Close())
}

// churn has processes share the files, each in a directory of its own.
func (r *rig) churn(dir string, processes int) error {
	var err error
	var children []*exec.Cmd
	for i := 0; i < processes && err == nil; i++ {
		cmd := r.command(r.ctx, "bench", churnRole, fmt.Sprintf("%s/churn%d", dir, i), strconv.Itoa(churnFiles/processes))
		cmd.Stderr = os.Stderr
		if err = cmd.Start(); err == nil {
			children = append(children, cmd)
		}
	}
	for _, cmd := range children {
		err = errors.Join(err, cmd.Wait())
	}
	return err
}

// churnChild creates, stats, renames and unlinks files, a step at a time.
func churnChild(dir, count string) error {
	n, err := strconv.Atoi(count)
	if err = errors.Join(err, os.Mkdir(dir, 0o755)); err != nil {
		return err
	}
	for _, step := range []func(name string) error{
		func(name string) error {
			fd, err := unix.Open(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o644)
			if err != nil {
				return err
			}
			return unix.Close(fd)
		},
		func(name string) error { return unix.Stat(name, new(unix.Stat_t)) },
		func(name string) error { return unix.Rename(name, name+".new") },
		func(name string) error { return unix.Unlink(name + ".new") },
	} {
		for i := range n {
			if err := step(dir + "/" + strconv.Itoa(i)); err != nil {
				return err
			}
		}
	}
	return os.Remove(dir)
}
