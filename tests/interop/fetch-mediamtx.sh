#!/bin/sh
# Fetches conda-forge's MediaMTX, the WHEP server that the tests play from. Nothing is installed.
set -eu
target=${XDG_CACHE_HOME:-$HOME/.cache}/qoe-testbed-mediamtx
[ -x "$target/bin/mediamtx" ] && exit 0

command -v micromamba > /dev/null || { echo "micromamba is needed to fetch MediaMTX" >&2; exit 1; }
micromamba create -q -y -p "$target" -c conda-forge mediamtx=1.17.1
