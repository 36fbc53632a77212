#!/bin/sh
# A static BusyBox with the applets of both of Debian's. Debian's own static one would run its applets
# in place of the programs that users bring.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

enter_source busybox
patch -p1 --batch --fuzz=0 --input /vtsim/busybox-patches/seeds.patch
# Scripts that are written for a server take these for granted.
added='ADDGROUP ADDUSER BLKID CHRT CKSUM COMM FLOCK FSYNC FUSER IPNEIGH MOUNTPOINT NICE NOHUP PGREP PKILL PRINTENV SPLIT
    FEATURE_ADDUSER_TO_GROUP FEATURE_BLKID_TYPE FEATURE_DATE_NANO FEATURE_IP_NEIGH FEATURE_SPLIT_FANCY'
# Asking the terminal where its cursor is would make each prompt of `vtctl shell` sleep for 20 ms.
sed -e 's/^\(CONFIG_FEATURE_\(PREFER_APPLETS\|SH_STANDALONE\|EDITING_ASK_TERMINAL\)\)=y/# \1 is not set/' \
    debian/config/pkg/static >.config
for option in $added; do
    sed -i "s/^# CONFIG_$option is not set/CONFIG_$option=y/" .config
done
yes '' | make oldconfig
make busybox
cp busybox /out/
./busybox --list >/out/applets
