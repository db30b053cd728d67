name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    env:
      SCFDRPCA_DATA: ${{ github.workspace }}/data
      DATA_URL: ${{ vars.SCFDRPCA_DATA_URL }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.12
            3.11
      - name: Fetch the real data
        run: |
          : "${DATA_URL:?Set the repository variable SCFDRPCA_DATA_URL; see docs/contributing.md}"
          mkdir data
          curl --fail --silent --show-error --location "$DATA_URL" | tar -xz -C data
      - run: .ci/run
