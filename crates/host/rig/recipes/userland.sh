#!/bin/sh
# What is taken from Debian ready built: Dom0's tools, a C library for nodes that lack one, and mke2fs.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

libraries=/usr/lib/x86_64-linux-gnu
loader=ld-linux-x86-64.so.2
# In Dom0 the usual folders are left to the host's libraries, which come with users' programs.
private=/usr/lib/dom0

# add_tools FOLDER PROGRAM...
add_tools() {
    folder=$1
    shift
    mkdir -p "$folder"
    for program; do
        "$libraries/$loader" --list "$program" | awk '$2 == "=>" { print $3 }' | xargs cp -L -t /out/lib
        patchelf --set-interpreter "$private/$loader" --force-rpath --set-rpath "$private" \
            --output "$folder/${program##*/}" "$program"
    done
}

mkdir /out/lib
# The C library opens libgcc to cancel a thread, as xl does.
cp -L "$libraries/$loader" "$libraries/libgcc_s.so.1" "$libraries/libresolv.so.2" /out/lib/
xen=$(echo /usr/lib/xen-4.*/bin)
add_tools /out/bin "$xen/xen-init-dom0" "$xen/xenstored" /usr/sbin/nft
add_tools /out/script-bin "$xen/xl" "$xen/libxl-save-helper" "$xen/xenconsoled" /usr/bin/xenstore-write

# It runs on the host, through the loader beside it.
mkdir /out/mke2fs
"$libraries/$loader" --list /usr/sbin/mke2fs | awk '$2 == "=>" { print $3 }' |
    xargs cp -L -t /out/mke2fs /usr/sbin/mke2fs /etc/mke2fs.conf "$libraries/$loader"
