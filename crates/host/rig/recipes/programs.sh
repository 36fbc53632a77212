#!/bin/sh
# programs.sh static|dynamic PACKAGE...
# The programs of our own packages. Static ones start in any root, whatever its C library.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

# xenctrl-sys asks for a shared library. Under that name, the linker now finds the static ones.
mkdir -p /build/static-libxen
for name in xenctrl xenguest xenstore; do
    echo "GROUP($(printf 'lib%s.a ' xenguest xenctrl xenstore xencall xendevicemodel xenevtchn xenforeignmemory \
        xengnttab xentoolcore xentoollog lzma zstd z c))" >"/build/static-libxen/lib$name.so"
done

# Debian's zstd saves compiling the copy in its crate.
export ZSTD_SYS_USE_PKG_CONFIG=1
[ "$1" = dynamic ] || export RUSTFLAGS='-Ctarget-feature=+crt-static -L/build/static-libxen'
target=/build/target-$1
shift
packages=$(printf -- '--package=%s ' "$@")

cd /vtsim
# shellcheck disable=SC2086 # one word for each package
cargo build --release --frozen --jobs "$JOBS" --target x86_64-unknown-linux-gnu --target-dir "$target" \
    --config 'source.crates-io.replace-with="vendored"' --config 'source.vendored.directory="/build/crates"' \
    --message-format=json-render-diagnostics --bins $packages >"$target.json"
sed -n 's/.*"executable":"\([^"]*\)".*/\1/p' "$target.json" | xargs cp -t /out
