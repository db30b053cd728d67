name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    env:
      DATA_URL: ${{ vars.SCFDRPCA_DATA_URL }}
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: |
            3.13
            3.12
            3.11
      - name: Fetch the real data
        # Forks have no such variable, and run all that needs no real data.
        if: env.DATA_URL != ''
        run: |
          mkdir data
          curl --fail --silent --show-error --location "$DATA_URL" | tar -xz -C data
          echo "SCFDRPCA_DATA=$PWD/data" >> "$GITHUB_ENV"
      - run: .ci/run

  platforms:
    name: Core tests on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.13"
      - run: python -m pip install -e ".[test]"
      # The tests on real data skip, and tests/cli/conftest.py leaves out those that need Linux.
      - run: python -m pytest -q -n 2 --dist loadgroup
