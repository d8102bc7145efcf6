# make               build bin/lfs, bin/feedcat, lib/libllapi.so and their licence notices in share/
# make demo          mount a scratch directory and show its feeds
# make test          run every test; narrow with PKGS=./test/feeds TESTFLAGS='-run Mask'
# make test-short    run the tests that need neither root nor the programs, as an ordinary user
# make test-race     run the tests of replicas, undo, moves and clusters with the race detector
# make test-guest    run chosen tests in a Debian guest; KERNEL=5.10 PKGS=./test/feeds RUN=Mask
# make soak          run every test and longer random tests, all with the race detector
# make bench         measure llfeed beside its peers
# make lint          check formatting, vet and lint
# make generate      renew the protobuf code, the man pages and the completions
# make pins          add new commands, flags, keys and so on to what test/released pins
# make check-manual  fail if those pages and completions are stale or malformed
# make install       install under DESTDIR and PREFIX (/usr/local); also uninstall
# make package       build a .deb and an .rpm in dist/
# make clean         remove what the targets above made
#
# Each target first installs what it lacks; see scripts/packages.txt.

GOLANGCI_LINT      := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
GOTESTSUM          := gotest.tools/gotestsum@v1.13.0
NATS_SERVER        := github.com/nats-io/nats-server/v2@v2.15.3
NFPM               := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
PROTOC_GEN_GO      := google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
PROTOC_GEN_GO_GRPC := google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2

SHELL       := bash
.SHELLFLAGS := -eu -o pipefail -c
MAKEFLAGS   += --no-print-directory

# The leading dot keeps a downloaded Go toolchain out of ./...
TOOLS := build/.tools
export PATH := $(CURDIR)/$(TOOLS)/bin:$(PATH)
export CGO_ENABLED := 1
unexport GOROOT

VERSION := 0.1.0
OUT     ?= .
DIST    ?= dist
PKGS    ?= ./...
CFLAGS  ?= -O2 -g

# It keeps the checkout's path out of the programs, so checkouts share Go's build cache.
GOBUILDFLAGS ?= -trimpath

# For packaging/. Make also passes on PREFIX and the like from its command line.
PACKAGING := OUT='$(OUT)' VERSION='$(VERSION)'

SONAME  := libllapi.so.1
GO_HALF := libllapi-go.so.1
SHIM    := $(wildcard capi/shim/*.c)

# The library's threads block SIGURG, so preemption by signal cannot work. The
# other two settings stop the runtime from holding cgroup files open.
GO_HALF_DEBUG := asyncpreemptoff=1,containermaxprocs=0,updatemaxprocs=0

.PHONY: all bench soak programs library notices test-build bench-build broker demo test test-short test-race test-guest
.PHONY: lint generate pins manual check-manual install uninstall package clean

all: programs library notices

programs: setup-build
	go build $(GOBUILDFLAGS) -ldflags '-X github.com/llfeed/llfeed/internal/cli.version=$(VERSION)' -o $(OUT)/bin/ ./cmd/...

library: setup-build $(OUT)/lib/$(SONAME)
	go build -trimpath -buildmode=c-shared -o $(OUT)/lib/$(GO_HALF) \
		-ldflags "-X runtime.godebugDefault=$(GO_HALF_DEBUG) -extldflags \"'-Wl,--version-script=$(CURDIR)/capi/exports.map'\"" ./capi

$(OUT)/lib/$(SONAME): $(SHIM) $(wildcard capi/*.h capi/shim/*.h) capi/exports.map | setup-build
	@mkdir -p $(@D)
	$(CC) $(CPPFLAGS) $(CFLAGS) -std=gnu11 -Wall -Wextra -fPIC -pthread -Icapi -DGO_HALF='"$(GO_HALF)"' -shared \
		-Wl,-soname,$(SONAME),--version-script=capi/exports.map,-z,nodelete,-z,defs $(LDFLAGS) -o $@ $(SHIM) -ldl
	ln -sf $(SONAME) $(@D)/libllapi.so

# The licences of what the programs and the library link, which are installed with them.
NOTICES = $(OUT)/share/THIRD-PARTY-NOTICES

notices: setup-build
	@mkdir -p $(dir $(NOTICES))
	packaging/notices.sh $(GOBUILDFLAGS) ./cmd/... ./capi >$(NOTICES).new
	@mv $(NOTICES).new $(NOTICES)

# What test/harness runs. The programs of tests panic if they take locks out of order;
# those of benchmarks are built as released.
test-build: broker
	@$(MAKE) all OUT=build/test GOBUILDFLAGS='-race -tags lockcheck'
	go build -race -tags lockcheck -o build/test/bin/ ./llapi/example
	@$(MAKE) all OUT=build/fast GOBUILDFLAGS='-trimpath -tags lockcheck'
	go build -trimpath -tags lockcheck -o build/fast/bin/ ./llapi/example

bench-build:
	@$(MAKE) programs OUT=build/bench

broker: setup-build
	@scripts/go-tool.sh $(NATS_SERVER)

# Narrow it with BENCHFLAGS, such as '-parts peers -rounds 1'.
bench: setup-bench
	@$(MAKE) bench-build
	go build -o build/bench/bin/ ./bench
	$(CC) $(CFLAGS) -Wall -Wextra -Icapi -o build/bench/bin/drain bench/drain/drain.c
	@scripts/as-root.sh build/bench/bin/bench -bin build/bench/bin -chart build/bench/chart.svg $(BENCHFLAGS)

demo: setup-demo
	@$(MAKE) all
	@scripts/as-root.sh scripts/demo.sh

# The race detector makes the servers several times slower, so the packages that work
# them hardest run without it, unless PKGS names them; RACE= turns it off for those.
HEAVY := cluster crash docs feeds install posix replicas sinks undo watch
RACE  ?= -race

# Go heeds only the last -tags, so lockcheck joins any that TESTFLAGS has.
COMMA      := ,
TEST_FLAGS  = -json -p 4 -count=1 -timeout=$(or $(TIMEOUT),20m) -tags=lockcheck \
	$(subst -tags=,-tags=lockcheck$(COMMA),$(subst -tags ,-tags=,$(TESTFLAGS)))
GO_TEST     = LLFEED_TEST_BUILT=1 go test -exec '"$(CURDIR)/scripts/as-root.sh"' $(TEST_FLAGS)

test: setup-test
	@scripts/go-tool.sh $(GOTESTSUM)
	@$(MAKE) test-build
	@scripts/as-root.sh true
ifeq ($(origin PKGS),file)
	{ $(GO_TEST) -race $$(go list ./... | grep -v $(HEAVY:%=-e '/test/%$$')) || failed=1; \
		$(GO_TEST) -trimpath $(HEAVY:%=./test/%) && [ -z "$${failed-}" ]; } | scripts/report-tests.sh
else
	$(GO_TEST) $(or $(RACE),-trimpath) $(PKGS) | scripts/report-tests.sh
endif

test-short: setup-short
	@scripts/go-tool.sh $(GOTESTSUM)
	go test -exec '"$(CURDIR)/scripts/as-user.sh"' $(TEST_FLAGS) -short -trimpath $(PKGS) | scripts/report-tests.sh --allow-skips

# Those of HEAVY where servers work with each other, or requests with a rollback.
test-race:
	@$(MAKE) test PKGS='./test/replicas ./test/undo ./test/cluster' RACE=-race

# docs/testing.md describes the guest. With setpriv it ends even if make is killed.
KERNEL ?= 6.1
GUESTS ?= 2

test-guest: setup-guest
	@scripts/go-tool.sh $(GOTESTSUM) $(NATS_SERVER)
	@rm -rf build/guest/dist
	@$(MAKE) package OUT=build/guest/release DIST=build/guest/dist FORMATS=deb
	@KERNEL='$(KERNEL)' GUESTS='$(GUESTS)' PKGS='$(if $(filter file,$(origin PKGS)),,$(PKGS))' RUN='$(value RUN)' TIMEOUT='$(or $(TIMEOUT),20m)' \
		exec setpriv --pdeathsig TERM scripts/guest/test.sh build/guest/dist/*.deb

soak:
	@$(MAKE) test PKGS=./... TESTFLAGS='-tags soak' TIMEOUT=60m

# The packages whose files differ with the tag lockcheck, which are linted both ways.
LOCKCHECKED = $(sort $(dir $(shell grep -rl --include='*.go' '^//go:build.*lockcheck' ./cmd ./internal ./test)))

lint: setup-lint
	@scripts/go-tool.sh $(GOLANGCI_LINT)
	@unformatted=$$(find . -path ./build -prune -o -name '*.go' -exec gofmt -l {} +); \
		[ -z "$$unformatted" ] || { echo "gofmt would change:" $$unformatted >&2; exit 1; }
	go vet -tags guest,soak $(PKGS)
	go vet -tags lockcheck $(LOCKCHECKED)
	golangci-lint run $(PKGS)
	golangci-lint run --build-tags lockcheck $(LOCKCHECKED)
	shellcheck -x .ci/run scripts/*.sh scripts/guest/*.sh packaging/*.sh test/install/*/*.sh

generate: setup-generate
	@scripts/go-tool.sh $(PROTOC_GEN_GO) $(PROTOC_GEN_GO_GRPC)
	protoc --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. internal/rpc/*.proto internal/handover/*.proto
	@$(MAKE) manual

pins: setup-build
	@$(MAKE) OUT=build/fast build/fast/lib/$(SONAME)
	LLFEED_TEST_BUILT=1 go test -trimpath -tags lockcheck -count=1 ./test/released -add

manual: setup-build
	scripts/manual.sh renew

check-manual: setup-manual
	scripts/manual.sh check

# Under sudo it takes what is built, so that root leaves no files in the checkout.
install: $(if $(and $(SUDO_USER),$(wildcard $(NOTICES))),,all)
	$(PACKAGING) packaging/install.sh install

uninstall:
	$(PACKAGING) packaging/install.sh uninstall

package: all
	@scripts/go-tool.sh $(NFPM)
	$(PACKAGING) packaging/package.sh '$(DIST)'

clean:
	rm -rf bin lib share build dist

setup-%:
	@scripts/install-packages.sh $*
	@scripts/find-go.sh
