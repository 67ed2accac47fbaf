# CONTRIBUTING.md describes these targets. None of them needs root.

BIN := $(shell go env GOPATH | cut -d: -f1)/bin
LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
APIDIFF := golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
VULNCHECK := golang.org/x/vuln/cmd/govulncheck@v1.10.0

GO_TEST = go test
PACKAGES = $(shell go list ./... | grep -vx pgpfs/e2e)
QUICK_E2E = ^Test(Scripts|PosixSuite|Model|KillLoop|FrozenVaultsOpenWhole)$$
RACE_E2E = ^Test(PosixSuite|Concurrent(Calls|AppendsAndCreates)|HandlesShareOneContent|OpenDuringSaveByRename)$$
COVER_E2E = .
FUZZTIME = 10s

# install builds a tool, unless that version of it is there already.
install = @go version -m '$(BIN)/$(notdir $(firstword $(subst @, ,$1)))' 2>/dev/null | \
	grep -qwF '$(lastword $(subst @, ,$1))' || GOBIN='$(BIN)' go install $1

.PHONY: check lint quick race cross compat fuzz cover vulncheck tools
.NOTPARALLEL:

check: lint quick

lint:
	$(call install,$(LINT))
	'$(BIN)/golangci-lint' run ./...
	go vet ./...

quick:
	@$(GO_TEST) $(PACKAGES)
	$(GO_TEST) ./e2e -run '$(QUICK_E2E)'

# The whole suite takes several times as long with the race detector, so this
# runs the parts in which goroutines share the most.
race:
	go test -race ./blockstore/... ./fs/... ./cmd/...
	go test -race ./e2e -run '$(RACE_E2E)'

# This also tests the cipher kernels that this machine would not otherwise run.
cross: KERNELS = ./openpgp/internal/cfb
cross:
	go build -tags purego ./...
	CGO_ENABLED=0 GOOS=linux GOARCH=arm64 go build ./...
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go build ./...
	go test -tags purego $(KERNELS)
	CGO_ENABLED=0 GOARCH=arm64 go vet $(KERNELS)
	CGO_ENABLED=0 GOARCH=arm64 go test -exec qemu-aarch64 $(KERNELS)

compat:
	$(call install,$(APIDIFF))
	APIDIFF='$(BIN)/apidiff' .ci/compat

# go test fuzzes only one target at a time.
fuzz:
	@set -e; for package in $(PACKAGES); do \
		listed=$$(go test -list '^Fuzz' $$package); \
		for target in $$(echo "$$listed" | grep '^Fuzz'); do \
			echo "== $$package $$target"; \
			go test $$package -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME); \
		done; \
	done

# This counts what the built binary runs in the e2e tests too, as whichever user.
cover:
	@set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	chmod 755 "$$work"; mkdir -m 777 "$$work/counts"; \
	product=$$(go list -deps ./cmd/pgpfs | grep '^pgpfs/' | paste -sd,); \
	go test -coverpkg "$$product" $(PACKAGES) -args -test.gocoverdir="$$work/counts" >"$$work/log" 2>&1 || { cat "$$work/log"; exit 1; }; \
	go build -coverpkg "$$product" -o "$$work/pgpfs" ./cmd/pgpfs; \
	PGPFS_TEST_BINARY="$$work/pgpfs" GOCOVERDIR="$$work/counts" go test -count=1 -timeout 25m ./e2e -run '$(COVER_E2E)'; \
	go tool covdata percent -i "$$work/counts"; \
	go tool covdata textfmt -i "$$work/counts" -o cover.out
	@go tool cover -func cover.out | awk 'END { print $$3, "in all; for each line, run: go tool cover -html cover.out" }'

vulncheck:
	$(call install,$(VULNCHECK))
	'$(BIN)/govulncheck' ./...

tools:
	$(call install,$(LINT))
	$(call install,$(APIDIFF))
