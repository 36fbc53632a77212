use std::collections::BTreeMap;
use std::fs;
use std::io::Read;

use cpio::newc::Reader;

use super::*;
use crate::archive::Archive;

fn written(archive: &Archive) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    archive.write(file.path()).unwrap();
    fs::read(file).unwrap()
}

/// A line for each inode but folders: its names, then `=` and a file's data or `->` and a target.
fn listing(archive: &Archive) -> Vec<String> {
    let bytes = written(archive);
    let mut rest = &bytes[..];
    let mut inodes = BTreeMap::new();
    loop {
        let mut reader = Reader::new(rest).unwrap();
        let entry = reader.entry().clone();
        if entry.name() == vtsim_protocol::agent::END_MARK {
            break;
        }
        let mut data = Vec::new();
        reader.read_to_end(&mut data).unwrap();
        rest = reader.finish().unwrap();
        let sign = match entry.mode() >> 12 {
            0o10 => "=",
            0o12 => "->",
            _ => continue,
        };
        let (names, nlink, content) = inodes
            .entry(entry.ino())
            .or_insert_with(|| (Vec::new(), entry.nlink(), format!("{sign} ")));
        assert_eq!(*nlink, entry.nlink());
        names.push(entry.name().to_owned());
        content.push_str(String::from_utf8_lossy(&data).trim());
    }
    let line = |(names, nlink, content): (Vec<String>, u32, String)| {
        assert_eq!(names.len(), nlink as usize);
        format!("{} {content}", names.join(" "))
    };
    inodes.into_values().map(line).collect()
}

fn root(script: &str) -> (Archive, TempDir) {
    let folder = made_by(script);
    let software = Software::read(&with_root(&folder)).unwrap();
    (software.rootfs.unwrap(), folder)
}

#[test]
fn a_tar_gives_what_unpacking_it_would() {
    let cases: [(&str, &[&str]); 12] = [
        ("tar -cf root a a", &["a = one"]),
        ("ln a b; tar -cf root a b ./a ./b", &["a b = one"]),
        (
            "ln a b; tar -Pcf root --transform 's,^,/,' a b",
            &["a b = one"],
        ),
        ("cp a b; tar -cf root a b", &["a = one", "b = one"]),
        (
            ": >b; : >c; ln c d; tar -cf root b c d",
            &["b = ", "c d = "],
        ),
        (
            "ln a b; ln a c; tar -cf root a b c; rm a; echo two >a; tar -rf root a",
            &["a = two", "b c = one"],
        ),
        (
            "mkdir d; ln -s a s; ln -P s d/t; tar -cf root s d",
            &["d/t -> a", "s -> a"],
        ),
        (
            "mkdir -p usr/bin; ln -s usr/bin bin; mv a bin; ln bin/a bin/b
            tar -cf root --no-recursion usr/bin bin bin/a bin/b usr/bin/a",
            &["bin -> usr/bin", "usr/bin/a usr/bin/b = one"],
        ),
        (
            "ln -s a s; tar -cf root a s; rm s; mkdir s; echo two >s/b; tar -rf root s",
            &["a = one", "s/b = two"],
        ),
        (
            "echo two >p; tar -cf root a p; rm p; mkfifo p; ln p q; tar -rf root p q",
            &["a = one"],
        ),
        (
            "mkfifo p; ln a b; tar -cf root p; tar -rf root --transform 's,^a$,p,RS' a b",
            &["a = one"],
        ),
        ("mkdir d; mv a d; tar -cf root -g state d", &["d/a = one"]),
    ];
    for (script, expected) in cases {
        let (archive, _folder) = root(&format!("echo one >a; {script}"));
        assert_eq!(listing(&archive), expected, "{script}");
    }
}

#[test]
fn a_hard_link_to_no_file_is_refused() {
    for (script, cause) in [
        (
            "tar -cf root a b; tar -f root --delete a",
            "b is a hard link to a, which does not come before it",
        ),
        (
            "mkdir d; tar -cf root --transform 's,^a$,d,RS' d a b",
            "b is a hard link to d, which is a folder",
        ),
    ] {
        let folder = made_by(&format!("echo one >a; ln a b; {script}"));
        assert_refused(&with_root(&folder), cause);
    }
}

#[test]
fn a_file_with_many_names_is_stored_and_counted_once() {
    let tree = "mkdir tree; head -c 1048576 /dev/zero >tree/0
        for n in $(seq 100); do ln tree/0 tree/$n; done; touch -d @5 tree/0";
    let mut outputs = Vec::new();
    for packing in ["mv tree root", "tar -C tree --owner=0 --group=0 -cf root ."] {
        let (archive, _folder) = root(&format!("{tree}; {packing}"));
        assert_eq!(archive.unpacked_bytes(), (1 << 20) + 100 * 4096);
        assert_eq!(listing(&archive).len(), 1);
        outputs.push(written(&archive));
    }
    assert!(outputs[0].len() < (1 << 20) + 101 * 128);
    assert!(outputs[0] == outputs[1], "equal contents, unequal bytes");
}

#[test]
fn files_keep_their_own_hard_links_and_replace_one_name_of_the_roots() {
    let folder = made_by(
        "mkdir root data; echo one >root/a; ln root/a root/b; ln root/a root/c; ln -s b root/y
        echo two >data/p; ln data/p data/q",
    );
    let files = [("/a", "data/p"), ("/x", "data"), ("/y", "data")];
    let image = Image {
        files: files
            .map(|(path, source)| (path.into(), folder.path().join(source)))
            .into(),
        ..with_root(&folder)
    };
    let software = Software::read(&image).unwrap();
    let mut archive = software.rootfs.unwrap();
    archive.merge(software.files, true);
    assert_eq!(
        listing(&archive),
        ["a = two", "b c = one", "x/p x/q = two", "y/p y/q = two"]
    );
}

#[test]
fn a_package_keeps_its_hard_links() {
    // Debian's perl-base has the interpreter under its version's name too.
    let archive = crate::programs::gather(&["/usr/bin/perl".into()]).unwrap();
    let names = "usr/bin/perl usr/bin/perl5.";
    assert!(listing(&archive).iter().any(|line| line.starts_with(names)));
}
