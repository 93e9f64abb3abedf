#!/bin/sh
# Runs the tests of `make test` on what a fresh install gets: the wheel, on conda-forge's newest Python, with no lock.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if [ -z "${NEWEST_PYTHON:-}" ]; then
    command -v micromamba > /dev/null || { echo "micromamba is needed, or NEWEST_PYTHON to name a Python" >&2; exit 1; }
    micromamba create -q -y -p "$work/python" -c conda-forge python
fi
"${NEWEST_PYTHON:-$work/python/bin/python}" -m venv "$work/env"
pip="$work/env/bin/pip --quiet --disable-pip-version-check"
$pip wheel --no-deps --wheel-dir "$work" .
$pip install "$(echo "$work"/*.whl)[dev]"

# The tests and the manual, with the installed package in the place of the source.
mkdir "$work/tree"
git ls-files -z --cached --others --exclude-standard ':!testbed' | xargs -0 cp --parents -t "$work/tree"
ln -s "$work"/env/lib/python3.*/site-packages/testbed "$work/tree/testbed"
OLDEST_PYTHON=$(python3.11 -c 'import sys; print(sys.executable)')
export OLDEST_PYTHON
cd "$work/tree"
"$work/env/bin/python" --version
OPENBLAS_NUM_THREADS=1 "$work/env/bin/pytest" -q --dist worksteal -n 3 -m "not peers" -o "python_files=test_*.py across_pythons.py"
