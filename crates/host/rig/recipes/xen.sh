#!/bin/sh
# xen.sh rig|host
# Debian's Xen with our patches and the scheduler, for QEMU or for a real machine.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

sh "${0%/*}/scheduler.sh" .

enter_source xen
apply_series /vtsim/xen-patches series
[ "$1" = host ] || apply_series /vtsim/xen-patches rig-series
cp ../*-core.bin xen/common/sched/
cp /vtsim/generated/nsx-abi.h xen/include/xen/

for target in "$1_defconfig" build; do
    make -C xen "$target" XEN_WHOAMI=vtsim XEN_DOMAIN= XEN_BUILD_HOST=vtsim \
        XEN_BUILD_DATE=2000-01-01 XEN_BUILD_TIME=00:00:00 XEN_VENDORVERSION=-nsx
done
cp xen/xen xen/xen-syms /out/
