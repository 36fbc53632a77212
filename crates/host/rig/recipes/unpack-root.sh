#!/bin/sh
# unpack-root.sh PACKAGES ROOT
# Makes a build root from downloaded packages. This alone runs on the host. No package's own scripts
# run, so it needs no privileges, and the same packages always give the same root.
set -eu
umask 022
packages=$1
cd "$2"

mkdir -p build dev sources tmp
for folder in bin lib lib64 sbin; do
    mkdir -p "usr/$folder"
    ln -s "usr/$folder" "$folder"
done
for deb in "$packages"/debs/*.deb; do
    dpkg-deb --fsys-tarfile "$deb" >build/package.tar
    tar --extract --file build/package.tar --keep-directory-symlink --no-same-owner --no-same-permissions \
        --exclude=./usr/share/locale --exclude=./usr/share/man
done
rm build/package.tar
cp "$packages"/sources/* sources/

# What the packages' scripts would have made.
ln -s gcc usr/bin/cc
ln -s mawk usr/bin/awk
ln -s which.debianutils usr/bin/which
cp usr/share/base-passwd/passwd.master etc/passwd
cp usr/share/base-passwd/group.master etc/group
