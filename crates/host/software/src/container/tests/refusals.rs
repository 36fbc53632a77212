use super::*;
use crate::store::DataFile;

/// Reads `image` after `script` has run in its folder. There `$LAYER` is the file that has the word
/// `needle`, and `$CONFIG` is its configuration.
fn read_changed(format: Format, script: &str) -> Result<Container, SoftwareError> {
    let (path, _folder) = new_path();
    Image::new([Layer::new().file("a", "needle")]).write_unpacked(format, &path);
    let names = "LAYER=$(grep -rl needle); CONFIG=$(grep -rl diff_ids)";
    run_in(&path, &format!("{names}; {script}"));
    read_at(&path)
}

#[test]
fn damage_is_refused_in_every_format() {
    for format in Format::ALL {
        for (script, cause) in [
            ("sed -i s/needle/noodle/ $LAYER", "has a bad layer 1 ("),
            ("truncate -s 1024 $LAYER", "digest is sha256:"),
            ("sed -i s/linux/linuz/ $CONFIG", "its digest is sha256:"),
            ("rm $LAYER", "lacks the file"),
            ("rm $CONFIG", "lacks the file"),
            ("rm $LAYER; mkfifo $LAYER", "lacks the file"),
            ("truncate -s 20 *.json", "EOF while parsing"),
            ("truncate -s 1G *.json", "over the limit of 4 MiB"),
        ] {
            assert_refused(read_changed(format, script), cause);
        }
    }
    let script = "sed -i s/layers/Layers/ $(grep -rl '\"layers\":' blobs)";
    assert_refused(read_changed(Format::OciFolder, script), "its digest is");
}

#[test]
fn a_configuration_must_fit_its_layers() {
    let other = format!("sha256:{}", "0".repeat(64));
    for (diff_ids, cause) in [
        (json!([other]), "its content's digest is sha256:"),
        (json!([]), "1 in its manifest, and 0 in its configuration"),
        (json!(["md5:00"]), "where a sha256 digest should be"),
    ] {
        let (path, _folder) = new_path();
        let layout = Layout::new(&path);
        let (layer, _) = layout.add_layer(&Layer::new(), Compression::Gzip);
        let config = json!({"rootfs": {"diff_ids": diff_ids}}).to_string();
        let config = layout.add_blob("application/octet-stream", config);
        layout.set_top(&[layout.add_manifest(&config, &[layer])]);
        assert_refused(read_at(&path), cause);
    }
    let image = Image::new([]).config(json!({"Env": ["A=\0"]}));
    assert_refused(read_image(&image), "a zero byte in its configuration");
}

#[test]
fn a_foreign_image_is_refused_in_every_format() {
    for format in Format::ALL {
        for platform in ["linux/arm64/v8", "windows/amd64"] {
            let (path, _folder) = new_path();
            image_for(platform).write(format, &path);
            assert_refused(
                read_at(&path),
                &format!("is for {platform}, and a node runs"),
            );
        }
    }
}

#[test]
fn a_docker_archive_must_have_one_image() {
    let with_list = |list: Value| {
        let script = format!("echo '{list}' >manifest.json");
        read_changed(Format::LegacyDockerSave, &script)
    };
    let two = json!([{"Config": "a.json", "RepoTags": ["web:1"]}, {"Config": "b.json"}]);
    assert_refused(
        with_list(two),
        "holds 2 images; save one of them by itself: web:1, b.json",
    );
    assert_refused(with_list(json!([])), "holds no image");
}

#[test]
fn no_name_in_an_image_leads_to_a_file_outside_it() {
    // The file outside is the right one, so only its place can be the cause.
    let listed = |name| format!("mv $LAYER ../outside; sed -i \"s,$LAYER,{name},\" manifest.json");
    let linked = |name| format!("mv $LAYER ../outside; ln -s {name} $LAYER");
    for (format, script) in [
        (Format::LegacyDockerSave, listed("../outside")),
        (Format::LegacyDockerSave, listed("$PWD/../outside")),
        (Format::LegacyDockerSave, linked("../../outside")),
        (Format::OciFolder, linked("$PWD/../outside")),
        (Format::OciFolder, "mv blobs ..; ln -s ../blobs .".into()),
    ] {
        assert_refused(read_changed(format, &script), "leads out of its folder");
        let packed = format!("{script}; tar -cf ../tar .; cd ..; rm -r image; mv tar image");
        assert_refused(read_changed(format, &packed), "lacks the file");
    }
}

#[test]
fn what_is_no_whole_image_is_refused_by_name() {
    let plain_root = "give a plain root file system as `rootfs`";
    for (script, cause) in [
        ("mkdir image", plain_root),
        ("mkdir -p image/etc image/bin", plain_root),
        ("mkdir etc; tar -czf image etc", plain_root),
        ("touch server; tar -cf image server", plain_root),
        (": >image", plain_root),
        (
            "mkdir image; touch image/repositories",
            "before Docker 1.10",
        ),
        ("cp /bin/true image", "is not a readable image archive"),
        (
            "lz4 <whole >image",
            "plain or compressed with gzip, xz, bzip2 or zstd",
        ),
        ("head -c 2000 whole >image", "cut off"),
        ("gzip <whole | head -c -4 >image", "gzip data is cut off"),
        ("mkfifo image", "neither a file nor a folder"),
    ] {
        let (path, folder) = new_path();
        sample().write(Format::DockerSave, &folder.path().join("whole"));
        run_in(&folder, script);
        assert_refused(read_at(&path), cause);
    }
}

#[test]
fn an_image_past_a_limit_is_refused() {
    let claiming = |gib: u64| {
        Layer::new()
            .file("a", "")
            .pax("size", (gib << 30).to_string())
    };
    let long_header = Layer::new()
        .file("a", "")
        .pax("comment", vec![b'x'; 1 << 20]);
    for (layers, cause) in [
        (
            vec![Layer::new(); 257],
            "has 257 layers, over the limit of 256",
        ),
        (vec![claiming(33)], "over the limit of 32 GiB"),
        (vec![claiming(5)], "over the limit of 4 GiB plus 100 times"),
        (vec![claiming(4)], "it is cut off"),
        (vec![long_header], "header is over the limit of 1 MiB"),
        (
            vec![Layer::from_tar(vec![0; 65 << 20])],
            "its end is over the limit of 64 MiB",
        ),
    ] {
        assert_refused(read_image(&Image::new(layers)), cause);
    }
    assert!(read_image(&Image::new(vec![Layer::new(); 256])).is_ok());
}

#[test]
fn the_limits_are_for_all_layers_together() {
    let fits = |layer: &Layer, count| {
        let (path, _folder) = new_path();
        Image::new(vec![layer.clone(); count]).write(Format::OciFolder, &path);
        let room = Room {
            bytes: 100_000,
            files: 10,
            metadata_bytes: 1000,
            ..Room::default()
        };
        let files = Files::in_folder(&path).unwrap();
        let result = unpack(&files, &mut DataFile::temporary().unwrap(), room);
        result
            .map(drop)
            .map_err(|failure| failure.of("it").to_string())
    };
    let attributed = Layer::new().file("a", "").xattr("user.a", [0; 300]);
    for (layer, cause) in [
        (Layer::new().file("a", [0; 60_000]), "32 GiB"),
        (
            Layer::new().whiteout("a").file("a/b/c/d/e/f", ""),
            "1000000 files",
        ),
        (attributed.hard_link("b", "a"), "256 MiB of names"),
    ] {
        assert_eq!(fits(&layer, 1), Ok(()));
        let error = fits(&layer, 2).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
