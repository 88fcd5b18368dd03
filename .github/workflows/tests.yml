# This workflow passes actionlint, but has not yet run on GitHub.
name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  linux:
    name: Linux, all tests
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      # For the S3 server that some tests start.
      - uses: mamba-org/setup-micromamba@v2
      - run: ci/test --all --coverage
      - uses: actions/upload-artifact@v4
        with:
          name: coverage
          path: build/coverage

  platforms:
    name: ${{ matrix.os }}, quick tests
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install --editable ".[quick-test]"
      - run: python -m pytest -q --numprocesses auto -m "not slow"
        env:
          PYTHONUTF8: "1"

  lowest:
    name: The lowest versions
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: ci/compatibility lowest

  dask-development:
    name: The development version of dask
    runs-on: ubuntu-latest
    timeout-minutes: 45
    # A failure here warns of the next release, and is no fault of the change at hand.
    continue-on-error: true
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install --editable ".[quick-test]"
      - run: >-
          python -m pip install --upgrade --no-deps
          git+https://github.com/dask/dask git+https://github.com/dask/distributed
      - name: The internals that xda uses
        run: python -m pytest -q tests/test_dependencies.py
      - run: python -m pytest -q --numprocesses auto tests/execution tests/cycling
