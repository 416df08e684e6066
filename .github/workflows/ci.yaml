name: CI

on:
  push: {branches: [main]}
  pull_request:
  workflow_call:

permissions: {contents: read}

jobs:
  run:
    runs-on: ubuntu-24.04
    # The tests are written against Debian's packages, and as root .ci/run installs those that are missing.
    container: {image: "docker.io/library/rust:1.95-bookworm", options: --init}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-go@v6
        with: {go-version-file: tools/cluster/kubernetes/go.mod, cache: false}
      - uses: actions/setup-node@v5
        with: {node-version: 22}
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
