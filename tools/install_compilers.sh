#!/bin/sh
# Install gfortran, a C compiler, pkg-config and Python's headers, if any is missing.
set -eu
python=${1:-python3}
has() { command -v "$1" >/dev/null 2>&1; }

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "srrfit needs Python 3.11 or later; name one with: make PYTHON=python3.12 ..." >&2
    exit 1
fi
missing=""
for tool in gfortran cc pkg-config; do has $tool || missing="$missing $tool"; done
"$python" -c 'import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' \
    2>/dev/null || missing="$missing python-headers"
[ -n "$missing" ] || exit 0

if_missing() { case $missing in *" $1"*) shift; echo "$@" ;; esac; }
headers() { if_missing python-headers "$@"; }
if has apt-get; then
    install="apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq"
    install="$install gfortran $(if_missing cc gcc libc6-dev) $(if_missing pkg-config pkg-config)"
    install="$install $(headers python3-dev python3-venv)"
elif has dnf; then install="dnf install -y gcc-gfortran gcc pkgconf $(headers python3-devel)"
elif has zypper; then install="zypper install -y gcc-fortran gcc pkg-config $(headers python3-devel)"
elif has pacman; then install="pacman -S --needed --noconfirm gcc-fortran gcc pkgconf"
elif has apk; then install="apk add gfortran gcc musl-dev pkgconf $(headers python3-dev)"
elif has brew; then install="brew install gcc pkg-config"
else
    echo "Missing:$missing. Install them (with conda: conda install gfortran pkg-config)." >&2
    exit 1
fi

echo "Missing:$missing. Installing with: $install"
if [ "$(id -u)" = 0 ] || [ "${install%% *}" = brew ]; then
    sh -c "$install" && exit 0
elif has sudo && { [ -t 0 ] || sudo -n true 2>/dev/null; }; then
    sudo sh -c "$install" && exit 0
fi
echo "That did not work from here. Run this as root, and then make again:" >&2
echo "    $install" >&2
exit 1
