TARGET := $(or $(CARGO_TARGET_DIR),target)
IMAGE ?= hookyard:$(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
GO_TOOLS := tools/kstatus tools/cronjob tools/argohealth
export PYTHONDONTWRITEBYTECODE := 1

.PHONY: demo screenshot test lint generate image test-release fixtures bench soak test-tools

# KEEP=1 leaves it running.
demo:
	@tools/require cargo go python3 cc openssl curl
	@tools/cluster/build etcd kube-apiserver kubectl >/dev/null
	@cargo build --locked
	@python3 tools/demo.py $(TARGET)/debug/hookyard $(if $(KEEP),--keep)

screenshot:
	@tools/require cargo go python3 cc openssl curl venv chromium
	cargo build --locked
	python3 tools/demo.py $(TARGET)/debug/hookyard --screenshot docs/console.png

# ONLY=name runs the tests whose names contain it. Most tests wait on a server, so more run at once than there are cores.
test: test-tools
	cargo test --locked -- --test-threads=$(or $(THREADS),4) $(ONLY)

test-tools:
	@tools/require cargo go python3 cc openssl curl venv postgres pgbouncer promtool alertmanager nginx chromium
	@tools/cluster/build etcd kube-apiserver kube-controller-manager kubectl helm >/dev/null
	@tools/python -c pass
	@for tool in $(GO_TOOLS); do go build -C $$tool -o /dev/null . || exit; done

lint:
	@tools/require cargo go python3 cc venv shellcheck npm
	cargo fmt --check
	cargo clippy --locked --all-targets --test soak --test release --test write_fixtures -- -D warnings
	tools/python -m ruff check
	tools/python -m ruff format --check --exclude '*.md'
	tools/python tools/imports.py
	tools/python -m mypy --strict tools tests/checkers
	shellcheck .ci/run tools/cluster/build tools/generate tools/image tools/image-files tools/builder-image tools/release tools/python tools/released tools/require tools/web/lint
	tools/web/lint
	go run github.com/rhysd/actionlint/cmd/actionlint@v1.7.12 .github/workflows/*.yaml
	test -z "$$(gofmt -l $(GO_TOOLS))"
	for tool in $(GO_TOOLS); do go vet -C $$tool . || exit; done

generate:
	cargo build --locked
	tools/generate $(TARGET)/debug/hookyard

image:
	tools/image $(IMAGE)

test-release: test-tools
	@tools/require buildah git
	cargo test --locked --test release -- --test-threads=1 --nocapture

# The stores that earlier releases wrote, which the tests of upgrades open.
fixtures: test-tools
	@tools/require git
	cargo test --locked --test write_fixtures -- --test-threads=1

# ONLY=name runs the measures whose names contain it. COMMITS are those that the measure `commits` compares with this build.
bench: test-tools
	cargo bench --locked --bench targets -- $(ONLY)

# MINUTES is for each store. SEED repeats a run's choice of faults.
soak: test-tools
	SOAK_MINUTES=$(or $(MINUTES),10) cargo test --locked --release --test soak -- --test-threads=1 --nocapture $(ONLY)
