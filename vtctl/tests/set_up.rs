//! The script that installs packages, with the real apt and dpkg, in a mount namespace that hides
//! this machine's own packages from them.

use std::process::Command;

/// `server` has a service, and `rival` conflicts with it.
const SCRIPT: &str = r#"
    install_packages=$0 PATH=/usr/sbin:/usr/bin:/sbin:/bin
    mkdir sbin repository
    mount --bind /usr/sbin sbin
    for folder in /usr/sbin /run /etc/apt /etc/init.d /etc/rc2.d /etc/systemd/system /var/cache /var/lib /var/log; do
        mount -t tmpfs tmpfs $folder
    done
    for tool in invoke-rc.d ldconfig start-stop-daemon; do ln -s "$PWD/sbin/$tool" /usr/sbin/; done
    mkdir -p /etc/apt/apt.conf.d /etc/apt/preferences.d /var/lib/apt/lists/partial /var/lib/dpkg \
        /var/cache/apt/archives/partial /var/log/apt
    touch /var/lib/dpkg/status
    echo 'APT::Sandbox::User "root";' >/etc/apt/apt.conf
    echo "deb [trusted=yes] file:$PWD/repository ./" >/etc/apt/sources.list

    for name in server rival; do
        mkdir -p $name/DEBIAN
        printf 'Package: %s\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: none\n' $name >$name/DEBIAN/control
        echo "$name /no/such/file" >$name.txt
    done
    echo 'Conflicts: server' >>rival/DEBIAN/control
    printf '#!/bin/sh\ninvoke-rc.d server start\ncat /run/systemd/system-preset/* >>%s/presets || true\n' "$PWD" >server/DEBIAN/postinst
    printf '#!/bin/sh\necho started >>%s/starts\n' "$PWD" >/etc/init.d/server
    printf '#!/bin/sh\nexit 0\n' | tee policy >/usr/sbin/policy-rc.d
    ln -s ../init.d/server /etc/rc2.d/S01server
    chmod 755 server/DEBIAN server/DEBIAN/postinst rival/DEBIAN /etc/init.d/server /usr/sbin/policy-rc.d
    for name in server rival; do dpkg-deb --build $name repository >&2; done
    (cd repository && dpkg-scanpackages . >Packages)
    export RUNLEVEL=2
    touch starts

    "$install_packages" server.txt
    echo "starts: $(wc -l <starts), presets: $(cat presets)"
    cmp policy /usr/sbin/policy-rc.d
    find /run/systemd /usr/sbin -name '*vtsim*'

    apt-get install --yes --reinstall server >&2
    echo "starts with apt alone: $(wc -l <starts)"

    "$install_packages" rival.txt 2>refusal || echo "status $?"
    grep -o 'remove:.*' refusal
    dpkg-query --show --showformat '${Package} ${db:Status-Status}\n'
"#;

#[test]
fn installing_packages_removes_none_and_starts_no_service() {
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new("unshare")
        .args(["--map-root-user", "--mount", "--net", "sh", "-ec", SCRIPT])
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../scripts/install-packages"
        ))
        .current_dir(&folder)
        .output()
        .unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stdout),
        "starts: 0, presets: disable *\nstarts with apt alone: 1\nstatus 3\nremove: server\nserver installed\n",
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}
