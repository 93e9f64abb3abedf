#!/bin/sh
# Installs the committed tree as a stranger would, and uses it. It takes half an hour, and a package index.
# Run as root, it does the first two as the user nobody. PYTHON must be one that this user can run.
set -eu
python=${PYTHON:-/usr/bin/python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone -q "$(dirname "$0")/.." "$work/clone"
"$python" -m venv "$work/tools"
"$work/tools/bin/pip" install -q build uv
"$work/tools/bin/python" -m build --outdir "$work/dist" "$work/clone" > /dev/null

user=
if [ "$(id -u)" = 0 ]; then
    chown -R nobody "$work"
    user="setpriv --reuid=nobody --regid=$(id -g nobody) --clear-groups"
fi
for source in "$work"/dist/*.whl "git+file://$work/clone"; do
    echo "== $source"
    $user env -u XDG_CACHE_HOME -u TESTBED_CACHE HOME="$work" PATH=/usr/bin:/bin sh -euc '
        cd "$(mktemp -d "$HOME/home.XXXX")"
        "$1" -m venv env && . env/bin/activate && pip install -q "$2"
        testbed init . > /dev/null
        testbed doctor
        testbed run quick --no-report
        testbed report results/quick
        testbed run scenarios/mobile-trace.yaml --engine virtual --no-report
        mend=$(testbed study serve pause-position 2>&1 | sed -n "s/^  mend: run: //p")
        eval "$mend -q"
        testbed doctor | grep "ok  extra study"
        python "$3"' sh "$python" "$source" "$work/clone/tests/every_scenario.py"
done

[ "${1:-}" != --without-tests ] || exit 0
echo "== the lowest versions that pyproject.toml allows"
[ -z "$user" ] || chown -R root "$work"
cd "$work/clone"
"$python" -m venv "$work/lowest"
uv="$work/tools/bin/uv pip install -q --python $work/lowest/bin/python"
$uv --resolution lowest-direct --editable '.[all]'
"$work/lowest/bin/pip" freeze --exclude-editable > "$work/lowest.txt"
$uv --constraint "$work/lowest.txt" --editable '.[dev]'
"$work/lowest/bin/pytest" -q -n 2 --ignore tests/kernel ${ARGS:-}
