#!/bin/sh
# Install Debian's cross compilers for ARM and Windows, and qemu, if any is missing.
set -eu
for tool in aarch64-linux-gnu-gfortran x86_64-w64-mingw32-gfortran qemu-aarch64; do
    command -v $tool >/dev/null 2>&1 && continue
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq gfortran-aarch64-linux-gnu \
        gfortran-mingw-w64-x86-64 gcc-mingw-w64-x86-64 qemu-user
    break
done
