#!/bin/sh
# Debian's Linux, unpatched, with our configuration, its modules and our card's driver.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

# The graphics drivers' headers are a third of the tree.
tar --extract --use-compress-program 'xz -T0' --no-same-owner --strip-components=1 \
    --exclude='*/drivers/gpu/drm/amd/include' --file /usr/src/linux-source-*.tar.xz

export KBUILD_BUILD_TIMESTAMP='Sat Jan  1 00:00:00 UTC 2000' KBUILD_BUILD_USER=vtsim KBUILD_BUILD_HOST=vtsim
options=/vtsim/crates/host/rig/kernel.config
make() {
    command make CC="sh ${0%/*}/linux-cc.sh" "$@"
}
make tinyconfig
scripts/kconfig/merge_config.sh -m .config $options
make olddefconfig
# Kconfig overrules an option in silence once it is renamed, or its dependencies change.
if grep '^CONFIG_' $options | grep -vxFf .config ||
    sed -n 's/^# \(CONFIG_.*\) is not set$/\1=y/p' $options | grep -xFf .config; then
    echo "Linux's configuration differs from kernel.config in the options above" >&2
    exit 1
fi
make vmlinux modules
objcopy --strip-all vmlinux /out/vmlinux
mkdir /out/modules
sed 's/o$/ko/' modules.order | while read -r module; do
    objcopy --strip-debug "$module" "/out/modules/${module##*/}"
done
cp modules.builtin /out/modules/

cp -r /vtsim/card-driver .
make M=card-driver modules
objcopy --strip-debug card-driver/vtsim_card.ko /out/modules/vtsim_card.ko
