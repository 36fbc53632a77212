//! The readers of container images and root tars.
//!
//! A change to an image would stop at the next checksum or digest. So these targets put those right
//! before the reader sees the input.

use vtsim_software::fuzzing::{
    index_of, read_image_archive, read_index, read_layers, read_root_tar,
};
use vtsim_test_images::{Compression, Layer, digest_of};

use crate::Target;

const BLOCK_BYTES: usize = 512;
const CHECKSUM: std::ops::Range<usize> = 148..156;
const MAGIC_OFFSET: usize = 257;

/// A tar, which is read as a root, and as a layer on top of another.
pub const LAYERS: Target = Target {
    name: "layers",
    check: |input| {
        let tar = with_checksums(input);
        read_root_tar(&tar);
        read_layers(&[&lower().to_tar(), &tar])
    },
    seeds: || {
        let upper = Layer::new()
            .opaque("usr")
            .whiteout("etc/a")
            .hard_link("b", "etc/a")
            .folder("bin")
            .symlink("up", "../..")
            .file("up/../x", "x")
            .pax("path", "up/y")
            .pax("size", "1")
            .pax("uid", "70000")
            .pax("mtime", "1.5");
        vec![lower().to_tar(), upper.to_tar(), sparse()]
    },
};

/// An image's JSON files, one on a line, after the name of the last. In each, `@N` stands for the hex
/// digits of line N's digest, and `@0` for those of a layer.
pub const DESCRIPTION: Target = Target {
    name: "description",
    check: |input| read_image_archive(&archive_of(input)),
    seeds: || descriptions().map(Vec::from).into(),
};

/// The tar that holds an image.
pub const ARCHIVE: Target = Target {
    name: "archive",
    check: |input| read_image_archive(&with_checksums(input)),
    seeds: || {
        let [oci, docker] = descriptions().map(|text| archive_of(text.as_bytes()));
        vec![Compression::Gzip.apply(&oci), oci, docker]
    },
};

/// What the cache keeps of an unpacked image.
pub const INDEX: Target = Target {
    name: "index",
    check: read_index,
    seeds: || vec![index_of(&lower().to_tar())],
};

fn lower() -> Layer {
    Layer::new()
        .file("etc/a", "one")
        .xattr("user.a", "x\ny")
        .hard_link("usr/bin/a", "etc/a")
        .symlink("bin", "usr/bin")
        .device("dev/null")
}

/// One of GNU tar's sparse files: a hole of 512 bytes, and then one byte.
fn sparse() -> Vec<u8> {
    let mut tar = Layer::new().file("holes", "x").to_tar();
    for (offset, field) in [
        (156, "S"),
        (MAGIC_OFFSET, "ustar  \0"),
        (386, "00000001000\x0000000000001"),
        (483, "00000001001"),
    ] {
        tar[offset..][..field.len()].copy_from_slice(field.as_bytes());
    }
    tar
}

fn descriptions() -> [String; 2] {
    let config = r#"{"os":"linux","architecture":"amd64","rootfs":{"diff_ids":["sha256:@0"]},"config":{"Cmd":["a"],"Entrypoint":null,"Env":["A=b"],"User":"1:2","Healthcheck":{"Test":["CMD-SHELL","a"]}}}"#;
    let oci = r#"{"schemaVersion":2,"config":{"digest":"sha256:@1"},"layers":[{"digest":"sha256:@0"}]}
{"manifests":[{"digest":"sha256:@1","platform":{"architecture":"arm"}},{"digest":"sha256:@2","platform":{"variant":"v2"}}]}
{"manifests":[{"digest":"sha256:@3","annotations":{"io.containerd.image.name":"a"}}]}"#;
    let docker = r#"[{"Config":"blobs/sha256/@1","RepoTags":["a"],"Layers":["1/layer.tar"]}]"#;
    [
        format!("index.json\n{config}\n{oci}"),
        format!("manifest.json\n{config}\n{docker}"),
    ]
}

fn archive_of(description: &[u8]) -> Vec<u8> {
    let description = String::from_utf8_lossy(description);
    let (top_name, documents) = description.split_once('\n').unwrap_or_default();
    let hex = |blob: &[u8]| digest_of(blob).replace("sha256:", "");
    let layer = Layer::new().file("a", "").to_tar();
    let mut digests = vec![hex(&layer)];
    let layer_name = format!("blobs/sha256/{}", digests[0]);
    let mut archive = Layer::new()
        .file(&layer_name, layer)
        .symlink("1/layer.tar", format!("../{layer_name}"));
    let mut last = String::new();
    for document in documents.lines().take(10) {
        last = document.into();
        for (number, digest) in digests.iter().enumerate() {
            last = last.replace(&format!("@{number}"), digest);
        }
        let digest = hex(last.as_bytes());
        archive = archive.file(format!("blobs/sha256/{digest}"), &last);
        digests.push(digest);
    }
    archive.file(top_name, last).to_tar()
}

/// Corrects the checksum of each block that looks like a header.
fn with_checksums(tar: &[u8]) -> Vec<u8> {
    let mut tar = tar.to_vec();
    let blocks = tar.chunks_exact_mut(BLOCK_BYTES);
    for header in blocks.filter(|block| block[MAGIC_OFFSET..].starts_with(b"ustar")) {
        header[CHECKSUM].fill(b' ');
        let sum: u32 = header.iter().copied().map(u32::from).sum();
        header[CHECKSUM].copy_from_slice(format!("{sum:07o}\0").as_bytes());
    }
    tar
}
