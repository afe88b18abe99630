name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 80
    env:
      CARGO_INCREMENTAL: 0
    steps:
      - uses: actions/checkout@v4
        # The first release is built from the history, to run beside this one.
        with: { fetch-depth: 0 }
      # The version that the lints are kept clean for.
      - run: rustup toolchain install 1.95 --component clippy,rustfmt && rustup default 1.95
      - run: tests/run
      - run: tests/run package
