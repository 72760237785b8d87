name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  PIP_NO_CACHE_DIR: "1" # PyTorch's wheels for Linux take gigabytes

jobs:
  # Without make, which Windows lacks. Each step is one command, since PowerShell
  # reports only the last one's failure. Tests on real recordings are skipped.
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        # The oldest we support, and the newest with wheels of every dependency.
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - name: Install without extras
        run: python -m pip install --editable .
      - name: Run the demo
        run: mne-fcncp demo --out demo-output
      - name: Install the extras
        run: python -m pip install --editable ".[decoding,flower,test]"
      - name: Run the tests
        run: >-
          pytest --quiet --numprocesses=auto --dist=worksteal
          --ignore=tests/study/test_flower_deployment.py
        env:
          OMP_NUM_THREADS: "1"
          OPENBLAS_NUM_THREADS: "1"
          VECLIB_MAXIMUM_THREADS: "1"

  make:
    strategy:
      fail-fast: false
      matrix:
        target: [lint, coverage, deployment, docs, packaging, lowest]
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: make ${{ matrix.target }}
