#!/bin/sh
# Debian's QEMU with our patches: one static program with the devices of a rig, and its firmware.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

enter_source qemu
apply_series /vtsim/qemu-patches series
# With these folders, QEMU looks for its firmware beside itself, wherever it is put.
./configure --prefix=/rig --bindir=/rig --datadir=/rig --with-suffix=firmware \
    --target-list=x86_64-softmmu --static --disable-download \
    --without-default-features --enable-tcg --enable-kvm \
    --without-default-devices --with-devices-x86_64=rig \
    --disable-debug-info --disable-qom-cast-debug --disable-install-blobs --disable-werror \
    --enable-trace-backends=nop --with-pkgversion=vtsim
ninja -C build -j "$JOBS" qemu-system-x86_64
strip -o /out/qemu-system-x86_64 build/qemu-system-x86_64

mkdir /out/firmware
cp /usr/share/seabios/bios-256k.bin /out/firmware/
for rom in kvmvapic linuxboot_dma multiboot_dma; do
    cp "/usr/share/qemu/$rom.bin" /out/firmware/
done
