#!/bin/sh
# Unpacks Debian's kernel, which has NetEm, for the tests to boot under QEMU. Nothing is installed.
set -eu
target=${TESTBED_KERNEL:-${XDG_CACHE_HOME:-$HOME/.cache}/qoe-testbed-kernel}
[ -f "$target/ready" ] && exit 0

package=$(apt-cache depends "linux-image-$(dpkg --print-architecture)" | awk '/Depends: linux-image-[0-9]/ {print $2; exit}')
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod a+rwx "$work"
(cd "$work" && apt-get download -qq "$package")
mkdir -p "$target"
dpkg-deb -x "$work"/*.deb "$target"
[ -e "$target/lib" ] || ln -s usr/lib "$target/lib"
PATH=$PATH:/usr/sbin:/sbin depmod -b "$target" "$(ls "$target/lib/modules")"
touch "$target/ready"
