#!/bin/sh
# What the recipes share. Each runs in the build root, in an empty folder, and puts its part in /out.
# Our sources are in /vtsim, and Debian's in /sources.
set -eux
umask 022

# Nothing that is built may depend on when, where or by whom.
export SOURCE_DATE_EPOCH=946684800 TZ=UTC LC_ALL=C
export MAKEFLAGS="-j$JOBS" PYTHONPYCACHEPREFIX=/build/python

# Unpacks a source package, with Debian's patches applied, and enters it.
enter_source() {
    dpkg-source --no-check --no-copy --extract /sources/"$1"_*.dsc source
    cd source
}

# apply_series FOLDER SERIES: adds FOLDER's files to this tree, and applies its patches.
apply_series() {
    cp -r "$1/files/." .
    while read -r name; do
        patch -p1 --batch --fuzz=0 --no-backup-if-mismatch --input "$1/$name"
    done <"$1/$2"
}
