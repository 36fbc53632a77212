#!/bin/sh
# Debian's stock kernel as its package would install it, and our card's driver for it.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

dpkg-deb --extract /sources/linux-image-*.deb /out
ln -s usr/lib /out/lib
release=$(ls /out/lib/modules)
ln -s "boot/vmlinuz-$release" /out/vmlinuz

cp -r /vtsim/card-driver .
make -C "/usr/src/linux-headers-$release" M="$PWD/card-driver" CONFIG_DEBUG_INFO_BTF_MODULES= modules
mkdir "/out/lib/modules/$release/updates"
objcopy --strip-debug card-driver/vtsim_card.ko "/out/lib/modules/$release/updates/vtsim_card.ko"
depmod --basedir /out "$release"
