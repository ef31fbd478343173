name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

env:
  DENO_VERSION: 2.9.6

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: denoland/setup-deno@v2
        with:
          deno-version: ${{ env.DENO_VERSION }}
      - run: deno task check
      # The other tests need a POSIX shell, signals, and names that only Linux allows.
      - run: deno task test:portable
        if: runner.os != 'Linux'
      - run: deno test -A --no-check tests/windows
        if: runner.os == 'Windows'
      - run: deno task test
        if: runner.os == 'Linux'

  real:
    runs-on: ubuntu-latest
    container:
      image: node:20-bookworm
      # The tests mount small file systems in namespaces of their own.
      options: --privileged
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests take each release from the history.
          fetch-depth: 0
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: mamba-org/setup-micromamba@v2
      - run: bash .ci/run

  compile:
    if: github.ref_type == 'tag'
    needs: [test, real]
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: denoland/setup-deno@v2
        with:
          deno-version: ${{ env.DENO_VERSION }}
      - run: test "$GITHUB_REF_NAME" = "v$(jq -r .version deno.json)"
      - run: deno task compile
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist

  smoke:
    needs: compile
    strategy:
      matrix:
        include:
          - { os: ubuntu-latest, suffix: linux-x64 }
          - { os: ubuntu-24.04-arm, suffix: linux-arm64 }
          - { os: macos-15-intel, suffix: macos-x64 }
          - { os: macos-latest, suffix: macos-arm64 }
          - { os: windows-latest, suffix: windows-x64.exe }
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: denoland/setup-deno@v2
        with:
          deno-version: ${{ env.DENO_VERSION }}
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      - shell: bash
        run: |
          chmod +x dist/larder*
          deno run -A scripts/smoke.ts ./dist/larder-server-${{ matrix.suffix }} ./dist/larder-${{ matrix.suffix }}

  release:
    needs: smoke
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      - run: gh release create "$GITHUB_REF_NAME" dist/* --repo "$GITHUB_REPOSITORY" --generate-notes
        env:
          GH_TOKEN: ${{ github.token }}
