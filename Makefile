# Every target sets up what it needs in .venv. Only Python 3.10+ and Rust must be installed.

PYTHON ?= python3
# Relative, because make splits a target's name at any space in the checkout's path.
VENV := .venv
export VIRTUAL_ENV := $(CURDIR)/$(VENV)
export PATH := $(VIRTUAL_ENV)/bin:$(PATH)

# Downloads and the Python tests leave cores idle, so they run beside cargo, which counts its own jobs.
MAKEFLAGS += --jobs=2
unexport MAKEFLAGS MFLAGS

DEVELOP := $(VENV)/bin/maturin develop --release --locked

.PHONY: demo test test-rust test-python test-area lint docs ship bench build compile

demo: build
	$(VENV)/bin/fextx demo

test: test-python test-rust

# A debug build, for its overflow checks. It waits for the extension, so as to run beside pytest.
test-rust: compile
	cargo test --quiet --locked

test-python: $(VENV)/.dev compile
	$(DEVELOP) --quiet
	$(VENV)/bin/pytest --quiet $(ARGS)

# AREA is a folder of src/ or of tests/. A folder of src/ with no tests of its own gets tests/accuracy.
CRATE_MODULE = $(firstword $(subst /, ,$(AREA)))
UNIT_TESTS = $(shell grep -rlsF '[test]' src/$(CRATE_MODULE))
AREA_TESTS = $(or $(wildcard tests/$(AREA)),$(if $(UNIT_TESTS),,tests/accuracy))

test-area: $(VENV)/.dev
	$(if $(and $(AREA),$(wildcard src/$(AREA) tests/$(AREA))),,$(error AREA must be a folder of src/ or tests/))
	$(if $(UNIT_TESTS),cargo test --quiet --locked --lib $(CRATE_MODULE)::)
	$(if $(AREA_TESTS),$(DEVELOP) --quiet && $(VENV)/bin/pytest --quiet $(AREA_TESTS) $(ARGS))

lint: $(VENV)/.dev
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy

# The site, in target/site. Any warning fails it.
docs: $(VENV)/.dev
	$(VENV)/bin/mkdocs build --strict

ship: $(VENV)/.base
	.ci/ship

bench: $(VENV)/.bench compile
	$(DEVELOP) --quiet
	$(VENV)/bin/python benches/compare.py $(ARGS)

build: $(VENV)/.base
	$(DEVELOP)

compile: $(VENV)/.base
	$(DEVELOP) --skip-install

$(VENV)/.base: pyproject.toml
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet "pip>=25.1" "maturin>=1.9.4,<2"
	touch $@

# A dependency group of pyproject.toml.
$(VENV)/.%: $(VENV)/.base
	$(VENV)/bin/pip install --quiet --no-compile --group $*
	touch $@
