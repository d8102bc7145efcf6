# make            build bin/lfs, bin/feedcat and lib/libllapi.so
# make demo       mount a scratch directory and show its feeds
# make test       run every test; narrow with PKGS=./test/feeds TESTFLAGS='-run Mask'
# make lint       check formatting, vet, lint and the import direction
# make generate   renew the protobuf code
# make clean      remove what the targets above made
#
# Each target first installs what it lacks; see scripts/packages.txt.

GOLANGCI_LINT      := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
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

OUT    ?= .
PKGS   ?= ./...
CFLAGS ?= -O2 -g

SONAME  := libllapi.so.1
GO_HALF := libllapi-go.so.1
SHIM    := $(wildcard capi/shim/*.c)

# The library's threads block SIGURG, so preemption by signal cannot work. The
# other two settings stop the runtime from holding cgroup files open.
GO_HALF_DEBUG := asyncpreemptoff=1,containermaxprocs=0,updatemaxprocs=0

.PHONY: all programs library test-build demo test lint generate clean

all: programs library

programs: setup-build
	go build $(GOBUILDFLAGS) -o $(OUT)/bin/ ./cmd/...

library: setup-build $(OUT)/lib/$(SONAME)
	go build -buildmode=c-shared -o $(OUT)/lib/$(GO_HALF) \
		-ldflags "-X runtime.godebugDefault=$(GO_HALF_DEBUG) -extldflags \"'-Wl,--version-script=$(CURDIR)/capi/exports.map'\"" ./capi

$(OUT)/lib/$(SONAME): $(SHIM) $(wildcard capi/*.h capi/shim/*.h) capi/exports.map | setup-build
	@mkdir -p $(@D)
	$(CC) $(CPPFLAGS) $(CFLAGS) -std=gnu11 -Wall -Wextra -fPIC -pthread -Icapi -DGO_HALF='"$(GO_HALF)"' -shared \
		-Wl,-soname,$(SONAME),--version-script=capi/exports.map,-z,nodelete,-z,defs $(LDFLAGS) -o $@ $(SHIM) -ldl
	ln -sf $(SONAME) $(@D)/libllapi.so

# What test/harness runs.
test-build: setup-build
	@$(MAKE) all OUT=build/test GOBUILDFLAGS=-race
	go build -race -o build/test/bin/ ./llapi/example

demo: setup-demo
	@$(MAKE) all
	@scripts/as-root.sh scripts/demo.sh

test: setup-test
	@$(MAKE) test-build
	@scripts/as-root.sh true
	LLFEED_TEST_BUILT=1 go test -json -race -count=1 -timeout=9m -exec '"$(CURDIR)/scripts/as-root.sh"' \
		$(TESTFLAGS) $(PKGS) | go run ./scripts/testreport

lint: setup-lint
	@scripts/go-tool.sh $(GOLANGCI_LINT)
	@unformatted=$$(find . -path ./build -prune -o -name '*.go' -exec gofmt -l {} +); \
		[ -z "$$unformatted" ] || { echo "gofmt would change:" $$unformatted >&2; exit 1; }
	go vet $(PKGS)
	golangci-lint run $(PKGS)
	shellcheck -x .ci/run scripts/*.sh

generate: setup-generate
	@scripts/go-tool.sh $(PROTOC_GEN_GO) $(PROTOC_GEN_GO_GRPC)
	protoc --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. internal/rpc/*.proto

clean:
	rm -rf bin lib build

setup-%:
	@scripts/install-packages.sh $*
	@scripts/find-go.sh
