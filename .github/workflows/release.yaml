# A tag such as v0.2.0 publishes everything. The steps are in tools/release.
name: Release

on:
  push: {tags: ["v*"]}

permissions: {contents: read}

env:
  REPOSITORY: ${{ github.repository }}
  OUT: dist

jobs:
  version:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - run: tools/release check "$GITHUB_REF_NAME"

  ci:
    needs: version
    uses: ./.github/workflows/ci.yaml

  cli:
    needs: ci
    strategy:
      matrix: {runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel]}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - run: rustup default 1.95
      - run: tools/release cli
      - uses: actions/upload-artifact@v4
        with: {name: "${{ matrix.runner }}", path: dist}

  image:
    needs: ci
    strategy:
      matrix: {runner: [ubuntu-24.04, ubuntu-24.04-arm]}
    runs-on: ${{ matrix.runner }}
    permissions: {contents: read, packages: write}
    steps:
      - uses: actions/checkout@v5
      - uses: docker/login-action@v3
        with: {registry: ghcr.io, username: "${{ github.actor }}", password: "${{ github.token }}"}
      - run: tools/release image

  publish:
    needs: [cli, image]
    runs-on: ubuntu-24.04
    permissions: {contents: write, packages: write}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-go@v6
        with: {go-version-file: tools/cluster/helm/go.mod, cache: false}
      - uses: actions/download-artifact@v5
        with: {path: dist, merge-multiple: true}
      # Helm reads Docker's credentials.
      - uses: docker/login-action@v3
        with: {registry: ghcr.io, username: "${{ github.actor }}", password: "${{ github.token }}"}
      - run: tools/release join && tools/release chart && tools/release index && tools/release publish
        env: {GH_TOKEN: "${{ github.token }}"}
