use super::*;
use crate::container::digest::Digest;

#[test]
fn every_format_gives_the_same_image() {
    for format in Format::ALL {
        for compression in [Compression::None, Compression::Gzip, Compression::Zstd] {
            let (path, folder) = new_path();
            let (image, unpacked) = (sample().compression(compression), folder.path().join("u"));
            let digest = image.write(format, &path);
            image.write_unpacked(format, &unpacked);
            for path in [path, unpacked] {
                let found = read_at(&path).unwrap();
                assert_eq!(listing(&found.root), SAMPLE, "{format:?} {compression:?}");
                assert_eq!((found.config, &found.digest), (sample_config(), &digest));
            }
        }
    }
}

#[test]
fn an_archive_may_be_packed_in_any_way() {
    for format in [Format::DockerSave, Format::LegacyDockerSave] {
        for packing in [
            "tar -C u -c . | gzip >image",
            "tar -C u -c . | xz -0 >image",
            "tar -C u -c . | bzip2 >image",
            "tar -C u -c . | zstd >image",
            "tar -C u --format=pax -cf image .",
            "(cd u; find . ! -type d | sort | tar -cT -) >image",
            "(cd u; find . ! -type d | sort -r | tar -cT -) | gzip >image",
            "tar -cf image u",
            "mkdir image; mv u image",
            "ln -s u image",
        ] {
            let (path, folder) = new_path();
            sample().write_unpacked(format, &folder.path().join("u"));
            run_in(&folder, packing);
            assert_eq!(listing(&read_at(&path).unwrap().root), SAMPLE, "{packing}");
        }
    }
}

#[test]
fn an_archive_may_have_a_layer_as_a_sparse_file() {
    let (path, folder) = new_path();
    let image = Image::new([Layer::new().file("zeros", vec![0; 1 << 16]).file("z", "1")]);
    image.write_unpacked(Format::OciFolder, &folder.path().join("u"));
    run_in(&folder, "cp -r --sparse=always u s; tar -C s -cSf image .");
    assert!(path.metadata().unwrap().len() < 1 << 16);
    let expected = format!("z=1 zeros={}", r"\x00".repeat(1 << 16));
    assert!(listing(&read_at(&path).unwrap().root) == expected);
}

#[test]
fn what_skopeo_writes_is_read() {
    let (source, folder) = new_path();
    sample().write(Format::LegacyDockerSave, &source);
    let source = format!("docker-archive:{}", source.display());
    for (number, (transport, option)) in [
        ("docker-archive", "--quiet"),
        ("oci", "--dest-compress-format=gzip"),
        ("oci", "--dest-compress-format=zstd"),
        ("oci-archive", "--dest-compress-format=zstd:chunked"),
        ("dir", "--dest-compress"),
    ]
    .into_iter()
    .enumerate()
    {
        let path = folder.path().join(number.to_string());
        let copy = format!("{transport}:{}", path.display());
        skopeo(&["copy", option, &source, &copy]);
        let found = read_at(&path).unwrap();
        assert_eq!(listing(&found.root), SAMPLE, "{copy} {option}");
        assert_eq!(found.config.entrypoint, sample_config().entrypoint);
        if transport != "docker-archive" {
            let told = skopeo(&["inspect", "--format={{.Digest}}", &copy]);
            assert_eq!(found.digest, told.trim());
        }
    }
}

#[test]
fn a_layer_may_be_in_several_frames() {
    let tar = Layer::new().file("a", "1").file("b", "2").to_tar();
    let skippable = b"\x50\x2a\x4d\x18\x03\0\0\0toc";
    for (compression, between) in [
        (Compression::Gzip, &b""[..]),
        (Compression::Zstd, skippable),
    ] {
        let frames = tar
            .chunks(700)
            .map(|part| [between, &compression.apply(part)].concat());
        let blob = [&frames.collect::<Vec<_>>().concat(), between].concat();
        let (path, _folder) = new_path();
        let layout = Layout::new(&path);
        let config = json!({"rootfs": {"diff_ids": [Digest::of(&tar).to_string()]}});
        let config = layout.add_blob("application/octet-stream", config.to_string());
        layout.set_top(&[layout.add_manifest(&config, &[layout.add_blob("", blob)])]);
        assert_eq!(listing(&read_at(&path).unwrap().root), "a=1 b=2");
    }
}

#[test]
fn a_layer_may_be_empty_or_lack_its_end() {
    let cut = |name, length| Layer::from_tar(&Layer::new().file(name, "1").to_tar()[..length]);
    let layers = [Layer::new(), cut("a", 1024), cut("none", 0), cut("b", 513)];
    for compression in [Compression::None, Compression::Gzip] {
        let image = Image::new(layers.clone()).compression(compression);
        assert_eq!(listing(&read_image(&image).unwrap().root), "a=1 b=1");
    }
}

#[test]
fn dockers_list_serves_where_its_index_is_empty() {
    let (path, _folder) = new_path();
    sample().write_unpacked(Format::DockerSave, &path);
    fs::write(
        path.join("index.json"),
        r#"{"schemaVersion":2,"manifests":null}"#,
    )
    .unwrap();
    assert_eq!(listing(&read_at(&path).unwrap().root), SAMPLE);
}

#[test]
fn a_configuration_may_leave_things_out() {
    let config = |config| read_image(&Image::new([]).config(config)).unwrap().config;
    for empty in [
        Value::Null,
        json!({"Cmd": null, "Env": null, "User": "", "WorkingDir": "", "Healthcheck": null}),
        json!({"Entrypoint": [""], "Healthcheck": {"Test": ["NONE"]}}),
    ] {
        assert_eq!(config(empty), Config::default());
    }
    let found = config(json!({"Cmd": "one word", "Healthcheck": {"Test": ["CMD", "a", "b"]}}));
    assert_eq!(found.command, ["one word"]);
    assert_eq!(found.healthcheck, ["a", "b"]);
}

#[test]
fn what_may_be_a_mistake_is_noted_on_every_read() {
    for (image, note) in [
        (Image::new([]), "has no files"),
        (image_for("linux/amd64/v3"), "is for amd64/v3"),
    ] {
        let (path, _folder) = new_path();
        image.write(Format::OciArchive, &path);
        let (source, mut notes) = (ContainerSource::Path(path), Vec::new());
        for _ in 0..2 {
            read(&source, &mut notes).unwrap();
        }
        assert!(
            notes.len() == 2 && notes.iter().all(|text| text.contains(note)),
            "{notes:?}"
        );
    }
}
