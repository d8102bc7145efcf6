package posix

import (
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

func TestGoBuild(t *testing.T) {
	harness.NeedTools(t, "go")
	everywhere(t, harness.Tmpfs, func(t *testing.T, p *place) {
		p.Mkdir("tmp")
		p.Write("go.mod", "module hello\n\ngo 1.21\n")
		p.Write("main.go", "package main\n\nfunc main() { println(\"hello\") }\n")
		// The shared build cache spares each run the compiling of the runtime.
		build := p.Script(`GOTMPDIR=$PWD/tmp GOFLAGS= GOWORK=off go build -buildvcs=false -o hello . && ./hello`)
		harness.Equal(t, "output", harness.Spawn(t, build).WaitUpTo(3*harness.Patience).OK().Stderr, "hello\n")
	})
}

func TestGit(t *testing.T) {
	harness.NeedTools(t, "git")
	everywhere(t, harness.Ext4, func(t *testing.T, p *place) {
		p.Own(".", alice.UID, alice.GID, 0o755)
		out := p.allowed(alice, `
			unset "${!GIT_@}" XDG_CONFIG_HOME
			export HOME=$PWD GIT_CONFIG_NOSYSTEM=1
			git config --global user.name Alice
			git config --global user.email alice@example.com
			git init -q -b main work; cd work
			seq 100 >a; mkdir d; ln -s ../a d/link; git add .; git commit -qm first
			git checkout -qb topic; git mv a b; chmod +x b; git commit -qam second
			git checkout -q main; echo 101 >>a; git commit -qam third
			git merge -q --no-edit topic >/dev/null
			git gc -q --prune=now; git fsck --strict
			git clone -q . ../copy; cd ../copy
			git status --porcelain; tail -n 1 b; git rev-list --count HEAD`)
		harness.Equal(t, "last line and commits", out, "101\n4")
	})
}

func TestEditors(t *testing.T) {
	harness.NeedTools(t, "sed", "ed")
	asPlain(t, func(t *testing.T, p *place) {
		p.Own(".", alice.UID, alice.GID, 0o755)
		out := p.allowed(alice, `
			echo one >f; chmod 640 f
			sed -i.bak s/one/two/ f
			printf '%s\n' 's/two/three/' w q | ed -s f
			cat f f.bak; stat -c %a f`)
		harness.Equal(t, "contents and mode", out, "three\none\n640")
	})
}
