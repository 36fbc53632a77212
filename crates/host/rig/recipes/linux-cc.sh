#!/bin/sh
# The C compiler for Linux's build. Most of a small file's time goes into the same headers, so in the
# folders below this puts them first, precompiled. Anything else is compiled as it would be.
set -eu
for source; do :; done
base='linux/module.h linux/mm.h linux/slab.h linux/fs.h linux/device.h'
case $source in
    *.mod.c) headers=linux/module.h ;;
    net/*.c | drivers/net/*.c) headers="$base linux/netdevice.h net/ip.h net/ipv6.h net/sock.h" ;;
    block/*.c | crypto/*.c | fs/*.c | io_uring/*.c | kernel/bpf/*.c | kernel/cgroup/*.c) headers=$base ;;
    *) exec gcc "$@" ;;
esac
# A file that defines something ahead of its headers means to change them. The log's prefix is harmless.
defined=$(sed -n '/^#include/q; s/^# *define[[:space:]]*\([A-Za-z0-9_]*\).*/\1/p' "$source")
[ "${defined:-pr_fmt}" = pr_fmt ] || exec gcc "$@"

# A precompiled header comes before all else, and serves only those with the same flags and macros.
flags='' forced='' own=${defined:+#undef $defined} previous=''
for word; do
    case $previous:$word in
        *' '*) exec gcc "$@" ;;
        -include:*) forced="$forced $word" ;;
        -o:*) object=$word ;;
        *:-Wp,-MMD,*) dependencies=$word ;;
        *:-DKBUILD_* | *:-D__KBUILD_*)
            macro=${word#-D}
            own="$own
#define ${macro%%=*} ${macro#*=}"
            ;;
        *:-include | *:-o | *:-c | *:"$source") ;;
        *) flags="$flags $word" ;;
    esac
    previous=$word
done
shared=.headers-$(echo "$flags $headers" | cksum | tr ' ' -).h

# shellcheck disable=SC2086 # The lists are split into their words.
{
    flock 9
    if [ ! -e "$shared" ]; then
        {
            printf '#include "%s"\n' $forced
            echo '#define KBUILD_MODNAME "kernel"'
            printf '#include <%s>\n' $headers
            echo '#undef KBUILD_MODNAME'
        } >"$shared"
        gcc $flags -x c-header -o "$shared.gch" "$shared"
    fi
} 9>"$shared.lock"
echo "$own" >"$object.h"
# A file may use a name that one of those headers has too.
# shellcheck disable=SC2086
gcc "$dependencies" -include "$shared" -include "$object.h" $flags -c -o "$object" "$source" 2>/dev/null ||
    exec gcc "$@"
