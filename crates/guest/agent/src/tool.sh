#!/bin/sh
# Stands for a program that `vtctl shell` has brought: mounts its files, and then runs it.
offset=@OFFSET@
busybox=/.vtsim/bin/busybox
root=/.vtsim/tools/$offset

# Gives the node a link to each file in this folder that it lacks.
link() {
    for file in "$root$1"/* "$root$1"/.[!.]*; do
        path=${file#"$root"}
        if [ ! -e "$path" ] && [ ! -L "$path" ]; then
            # A pattern that matches nothing stands for itself.
            if [ -e "$file" ] || [ -L "$file" ]; then "$busybox" ln -s "$file" "$path"; fi
        elif [ -d "$file" ] && [ ! -L "$file" ] && [ -d "$path" ]; then
            link "$path"
        fi
    done
}

if [ ! -d "$root/usr" ]; then
    /.vtsim/modprobe -q loop
    "$busybox" mkdir -p "$root" &&
        device=$("$busybox" losetup -f) &&
        { /.vtsim/tools/vt-losetup "$device" @DEVICE@ "$offset" ||
            "$busybox" losetup -r -o "$offset" "$device" @DEVICE@; } &&
        "$busybox" mount -t erofs -o ro "$device" "$root" || exit 126
    link ''
fi
exec "/usr/local/bin/${0##*/}" "$@"
