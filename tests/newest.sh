#!/bin/sh
# Tests the media code with what a fresh install gets on Python 3.12 or later. The lock cannot: PyAV 19 needs 3.12.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

python=
for candidate in python3.14 python3.13 python3.12 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
    if "$candidate" -c '' 2> /dev/null; then
        python=$candidate
        break
    fi
done
if [ -z "$python" ]; then
    command -v micromamba > /dev/null || { echo "Python 3.12 or later is needed, or micromamba to fetch it" >&2; exit 1; }
    micromamba create -q -y -p "$work/python" -c conda-forge 'python>=3.12'
    python=$work/python/bin/python
fi
"$python" -m venv "$work/env"
"$work/env/bin/pip" install --quiet --disable-pip-version-check --editable . hypothesis psutil pytest pytest-xdist
"$work/env/bin/pytest" -q -n 2 -m "not peers" tests/media tests/assessment/test_video_file.py
