#!/usr/bin/env bash
# Runs the tests of this folder with the Windows build of Deno, under Wine. Needs root, debootstrap
# and npm. Arguments replace the list of tests.
set -euo pipefail
project=$(realpath "$(dirname "$0")/../..")
version=$(deno eval 'console.log(Deno.version.deno)')

# Deno needs Wine 10, which Debian has from release 13 on. It is kept for the next run.
root=${LARDER_WINE_ROOT:-/var/cache/larder-wine}
if [[ ! -e $root/complete ]]; then
  mkdir -p "$root"
  if [[ -n $(ls -A "$root") && ! -e $root/begun ]]; then
    echo "$root is not empty. Give LARDER_WINE_ROOT a new folder." >&2
    exit 1
  fi
  find "$root" -xdev -mindepth 1 -delete
  touch "$root/begun"
  echo "Installing Wine into $root"
  unshare --mount debootstrap --variant=minbase --include=wine,wine64 trixie "$root" >/dev/null
  touch "$root/complete"
fi
if [[ ! -e $root/deno-$version/deno.exe ]]; then
  unpacked=$(mktemp -d -p "$root")
  tarball=$(cd "$unpacked" && npm pack --silent "@deno/win32-x64@$version")
  tar -xf "$unpacked/$tarball" -C "$unpacked"
  mv "$unpacked/package" "$root/deno-$version"
  rm -r "$unpacked"
fi

# Wine gets its own copy of the packages, and so needs no network.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
(cd "$project" && deno install --quiet --frozen)
mkdir "$scratch/cache"
cp -r "$(deno info --json | deno eval 'console.log((await new Response(Deno.stdin.readable).json()).npmCache)')" \
  "$scratch/cache/npm"

# The namespaces take the mounts and every process of Wine with them when the tests end.
# Deno cannot write to Wine's console, hence the pipe.
mkdir -p "$root/project"
unshare --mount --pid --fork --kill-child --mount-proc="$root/proc" bash -euc '
  root=$1 project=$2 scratch=$3 version=$4
  shift 4
  mount --rbind /dev "$root/dev"
  mount --bind -o ro "$project" "$root/project"
  mount --bind "$scratch" "$root/tmp"
  exec env -i HOME=/tmp PATH=/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 WINEDEBUG=-all NO_COLOR=1 \
    DENO_DIR="Z:\\tmp\\cache" DENO_NO_UPDATE_CHECK=1 \
    chroot "$root" env -C /project wine "/deno-$version/deno.exe" \
    test -A --no-check --cached-only --frozen "$@"
' - "$root" "$project" "$scratch" "$version" "${@:-tests/windows}" </dev/null 2>&1 | cat
