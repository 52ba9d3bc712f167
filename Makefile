# Every target sets up what it needs in .venv. Only Python 3.10+ and Rust must be installed.

PYTHON ?= python3
VENV := $(CURDIR)/.venv
export VIRTUAL_ENV := $(VENV)
export PATH := $(VENV)/bin:$(PATH)

.PHONY: demo test lint ship bench build

demo: build
	$(VENV)/bin/fextx demo

test: $(VENV)/.dev build
	cargo test --release --locked
	$(VENV)/bin/pytest $(ARGS)

lint: $(VENV)/.dev
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy

ship: $(VENV)/.base
	.ci/ship

bench: $(VENV)/.bench build
	$(VENV)/bin/python benches/compare.py $(ARGS)

build: $(VENV)/.base
	$(VENV)/bin/maturin develop --release --locked

$(VENV)/.base: pyproject.toml
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet "pip>=25.1" "maturin>=1.9.4,<2"
	touch $@

# A dependency group of pyproject.toml.
$(VENV)/.%: $(VENV)/.base
	$(VENV)/bin/pip install --quiet --group $*
	touch $@
