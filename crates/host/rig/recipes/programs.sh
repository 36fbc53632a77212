#!/bin/sh
# programs.sh static|dynamic PACKAGE...
# The programs of our own packages. Static ones start in any root, whatever its C library.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

# xenctrl-sys asks for a shared library. Under that name, the linker now finds the static ones. The
# folder is named after this script, so that cargo links again when it changes.
libxen=/build/libxen-$(cksum <"$0" | cut -d ' ' -f 1)
mkdir -p "$libxen"
archives=$(printf 'lib%s.a ' xenctrl xenstore xencall xendevicemodel xenevtchn xenforeignmemory xengnttab \
    xentoolcore xentoollog lzma zstd z c)
echo "GROUP($archives)" >"$libxen/libxenctrl.so"
# libxenguest goes in whole, because nothing refers to its loaders of kernels: they register themselves.
ld --relocatable --whole-archive /usr/lib/x86_64-linux-gnu/libxenguest.a -o "$libxen/xenguest.o"
echo "GROUP($libxen/xenguest.o $archives)" >"$libxen/libxenguest.a"

# Debian's zstd saves compiling the copy in its crate.
export ZSTD_SYS_USE_PKG_CONFIG=1
[ "$1" = dynamic ] || export RUSTFLAGS="-Ctarget-feature=+crt-static -L$libxen"
target=/build/target-$1
shift
packages=$(printf -- '--package=%s ' "$@")

cd /vtsim
# shellcheck disable=SC2086 # one word for each package
cargo build --release --frozen --jobs "$JOBS" --target x86_64-unknown-linux-gnu --target-dir "$target" \
    --config 'source.crates-io.replace-with="vendored"' --config 'source.vendored.directory="/build/crates"' \
    --message-format=json-render-diagnostics --bins $packages >"$target.json"
sed -n 's/.*"executable":"\([^"]*\)".*/\1/p' "$target.json" | xargs cp -t /out
