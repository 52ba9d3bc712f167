name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  # The oldest that Cargo.toml allows.
  RUST: "1.95"

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          path: with spaces
          persist-credentials: false
          fetch-depth: 0 # `make ship` installs from a clone of this one
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: |
          rustup toolchain install "$RUST" --profile minimal --component clippy,rustfmt
          rustup default "$RUST"
      - run: .ci/run
        working-directory: with spaces

  wheel:
    name: wheel (${{ matrix.target }})
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-24.04, target: x86_64-unknown-linux-gnu, tests: all }
          - { runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-gnu, tests: all }
          - { runner: macos-15, target: aarch64-apple-darwin, tests: all }
          - { runner: windows-2025, target: x86_64-pc-windows-msvc, tests: all }
          # Some packages that the tests compare with have no wheels for Intel Macs.
          - { runner: macos-15-intel, target: x86_64-apple-darwin, tests: demo }
    defaults:
      run:
        shell: bash
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.10"
      - uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          rust-toolchain: ${{ env.RUST }}
          manylinux: "2_28"
          args: --release --locked --out dist
      - uses: actions/upload-artifact@v5
        with:
          name: wheel-${{ matrix.target }}
          path: dist/*.whl
          if-no-files-found: error
      - name: Fit with the oldest Python, and only the required packages
        run: |
          python -m pip install dist/fextx-*-cp310-abi3-*.whl
          python -m fextx demo --rows 200000
      - uses: actions/setup-python@v6
        if: matrix.tests == 'all'
        with:
          python-version: "3.13"
      - name: Test the same wheel with a later Python
        if: matrix.tests == 'all'
        env:
          PYTHONUTF8: "1"
        run: |
          python -m pip install "pip>=25.1"
          python -m pip install dist/*.whl --group test
          python -m pytest --quiet

  sdist:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: PyO3/maturin-action@v1
        with:
          command: sdist
          rust-toolchain: ${{ env.RUST }}
          args: --out dist
      - uses: actions/upload-artifact@v5
        with:
          name: sdist
          path: dist/*.tar.gz
          if-no-files-found: error
