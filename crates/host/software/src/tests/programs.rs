//! What `programs` brings, from this machine's packages and from environments.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::archive::{Archive, Content};
use crate::erofs::read_file;
use crate::programs::gather;

fn text(archive: &Archive, path: impl AsRef<Path>) -> String {
    String::from_utf8(read_file(archive, path.as_ref().to_str().unwrap()).unwrap()).unwrap()
}

fn make(folder: &Path, script: &str) {
    let status = Command::new("sh")
        .args(["-ec", script])
        .current_dir(folder)
        .status();
    assert!(status.unwrap().success());
}

#[test]
fn a_package_brings_what_it_has_made_and_no_key() {
    let programs = [
        "/usr/sbin/sshd",
        "/usr/sbin/nginx",
        "/usr/share/zookeeper/bin/zkServer.sh",
    ];
    let archive = gather(&programs.map(PathBuf::from)).unwrap();
    let leads_somewhere = |path: &str| archive.follow(Path::new(path)).is_some();
    for path in [
        "/etc/ssh/sshd_config",
        "/etc/pam.d/common-account",
        "/run/sshd",
        "/var/www/html/index.nginx-debian.html",
        "/usr/bin/java",
        "/usr/share/zookeeper/bin/zkEnv.sh",
        "/bin/bash",
    ] {
        assert!(leads_somewhere(path), "{path}");
    }
    let users = text(&archive, "/etc/passwd");
    let uid = archive.get("/var/log/zookeeper").unwrap().owner.0;
    assert!(users.contains("sshd:x:") && users.contains(&format!("zookeeper:x:{uid}:")));

    let on_host = fs::read_dir("/etc/ssh")
        .unwrap()
        .map(|it| it.unwrap().path());
    let keys = Vec::from_iter(on_host.filter(|it| it.to_string_lossy().contains("_key")));
    assert!(!keys.is_empty() && !keys.iter().any(|key| archive.has(key)));
    for of_the_host in [
        "/etc/shadow",
        "/etc/localtime",
        "/etc/machine-id",
        "/run/systemd",
    ] {
        assert!(!archive.has(of_the_host), "{of_the_host}");
    }
}

#[test]
fn a_venv_comes_with_its_python_and_what_it_has_installed_from_source() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    make(
        &root,
        r#"/usr/bin/python3 -m venv --without-pip 'my env'; /usr/bin/python3 -m venv --without-pip --copies copied
        mkdir -p app/src lib; touch app/src/a.py app/src/.env lib/b.py lib/other.py 'my env/pip.conf'
        cd 'my env'; printf '#!/bin/sh\n' >bin/tool; chmod +x bin/tool; cd lib/*/site-packages
        top=$(cd ../../../..; pwd); echo "$top/app/src" >a.pth
        echo "MAPPING = {'b': '$top/lib/b'}" >__editable___b_finder.py"#,
    );
    let base = fs::canonicalize("/usr/bin/python3").unwrap();
    let archive = gather(&[root.join("app/../my env/bin/python")]).unwrap();
    let launcher = format!("exec '{}/my env/bin/python3' ", root.display());
    assert!(text(&archive, "/usr/local/bin/python3").contains(&launcher));
    let python = archive.follow(&root.join("my env/bin/python")).unwrap();
    assert!(matches!(&python.content, Content::Copy(file) if file.path == base));
    assert!(archive.has("/usr/local/bin/tool") && !archive.has("/usr/local/bin/activate"));
    let paths = [
        "app/src/a.py",
        "lib/b.py",
        "app/src/.env",
        "lib/other.py",
        "my env/pip.conf",
    ];
    assert_eq!(
        paths.map(|it| archive.has(root.join(it))),
        [true, true, false, false, false]
    );
    assert!(gather(&[root.join("copied/bin/python")]).unwrap().has(base));
}

#[test]
fn conda_a_jdk_and_npm_bring_their_own_folders_only() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    make(
        &root,
        r#"mkdir -p conda/conda-meta conda/bin conda/envs/b conda/share jdk/bin lib/node_modules/a lib/node_modules/b
        touch conda/share/data jdk/release lib/node_modules/a/index.js
        cp /bin/true conda/bin/python; cp /bin/true conda/bin/server; cp /bin/true jdk/bin/java
        cp /bin/true lib/node_modules/a/cli; ln -s lib/node_modules/a/cli a"#,
    );
    let archive =
        gather(&["conda/bin/python", "jdk/bin/java", "a"].map(|it| root.join(it))).unwrap();
    let has = |path: &str| archive.has(root.join(path));
    assert!(
        [
            "conda/share/data",
            "jdk/release",
            "lib/node_modules/a/index.js",
            "/usr/local/bin/server"
        ]
        .into_iter()
        .all(has)
    );
    assert!(!has("conda/envs") && !has("lib/node_modules/b"));
}
