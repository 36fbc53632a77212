#!/bin/sh
# scheduler.sh FOLDER
# sched-nsx and the network cards, each as one object file in FOLDER that Xen can link.
#
# They have none of core's panic functions. If Xen's link misses `core::panicking::…`, one has
# gained a way to panic, such as an index that the compiler cannot prove in range.
# shellcheck source=crates/host/rig/recipes/common.sh
. "${0%/*}/common.sh"

# As Xen's own code is: position-independent with no GOT and no indirect jumps, and in one section.
compile() {
    RUSTC_BOOTSTRAP=1 rustc --edition=2024 --target=x86_64-unknown-none -O --cap-lints=allow \
        -Ccode-model=small -Crelocation-model=pic -Zplt=yes -Cjump-tables=no -Zfunction-sections=no \
        --sysroot "$sysroot" "$@"
}

# Debian has core for this target only as source. It is kept for the next build in this root.
sysroot=/build/sysroot-$(cksum <"$0" | cut -d ' ' -f 1)
libraries=$sysroot/lib/rustlib/x86_64-unknown-none/lib
if [ ! -e "$sysroot/whole" ]; then
    compile --crate-name core --crate-type rlib --out-dir "$libraries" /usr/lib/rustlib/src/rust/library/core/src/lib.rs
    # Xen has its own memcpy and the like, so the crate that would bring them stays empty.
    echo '#![feature(compiler_builtins)] #![compiler_builtins] #![no_std]' >builtins.rs
    compile --crate-name compiler_builtins --crate-type rlib --out-dir "$libraries" builtins.rs
    touch "$sysroot/whole"
fi

compile --crate-name nsx_abi --crate-type rlib /vtsim/crates/abi/src/lib.rs
# object NAME CRATE
object() {
    compile --crate-name "$1_core" --crate-type staticlib --cfg 'feature="xen"' --extern nsx_abi=libnsx_abi.rlib \
        -Clto -Ccodegen-units=1 --emit=obj=whole.o "/vtsim/$2/src/lib.rs"
    objcopy -R .llvmbc -R .llvmcmd -R .comment -x whole.o "$folder/$1-core.bin"
}
folder=$1
object nsx sched-nsx
object nic crates/xen/nic
