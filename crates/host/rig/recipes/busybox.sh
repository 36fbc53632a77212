#!/bin/sh
# A static BusyBox with the applets of both of Debian's. Debian's own static one would run its applets
# in place of the programs that users bring.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

enter_source busybox
patch -p1 --batch --fuzz=0 --input /vtsim/busybox-patches/seeds.patch
# Asking the terminal where its cursor is would make each prompt of `vtctl shell` sleep for 20 ms.
sed -e 's/^\(CONFIG_FEATURE_\(PREFER_APPLETS\|SH_STANDALONE\|EDITING_ASK_TERMINAL\)\)=y/# \1 is not set/' \
    -e 's/^# \(CONFIG_\(BLKID\|FEATURE_BLKID_TYPE\|FEATURE_DATE_NANO\|IPNEIGH\|FEATURE_IP_NEIGH\)\) is not set/\1=y/' debian/config/pkg/static >.config
yes '' | make oldconfig
make busybox
cp busybox /out/
./busybox --list >/out/applets
