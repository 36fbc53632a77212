use super::*;

/// `top` fills a layout, and gives the entries of its `index.json`.
fn read_layout(top: impl FnOnce(&Layout) -> Vec<Value>) -> Result<Container, SoftwareError> {
    let (path, _folder) = new_path();
    let layout = Layout::new(&path);
    layout.set_top(&top(&layout));
    read_at(&path)
}

#[track_caller]
fn assert_picks(platform: &str, top: impl FnOnce(&Layout) -> Vec<Value>) {
    assert_eq!(
        listing(&read_layout(top).unwrap().root),
        format!("for={platform}")
    );
}

fn add_all(layout: &Layout, platforms: &str) -> Vec<Value> {
    let add = |platform| image_for(platform).add_to(layout);
    platforms.split(' ').map(add).collect()
}

fn named(mut entry: Value, name: &str) -> Value {
    entry["annotations"] = json!({"org.opencontainers.image.ref.name": name});
    entry
}

fn without_platform(mut entry: Value) -> Value {
    entry["platform"] = Value::Null;
    entry
}

#[test]
fn the_baseline_of_our_platform_is_picked_at_any_depth() {
    let all = "linux/arm64/v8 unknown/unknown windows/amd64 linux/amd64/v3 linux/amd64 linux/386";
    for depth in 0..4 {
        assert_picks("linux/amd64", |layout| {
            (0..depth).fold(add_all(layout, all), |entries, _| {
                vec![layout.add_index(&entries)]
            })
        });
    }
    assert_picks("linux/amd64/v2", |layout| {
        add_all(layout, "linux/amd64/v3 linux/amd64/v2")
    });
    assert_picks("linux/amd64", |layout| {
        let entries = add_all(layout, "linux/arm64 linux/amd64").into_iter();
        vec![layout.add_index(&Vec::from_iter(entries.map(without_platform)))]
    });
}

#[test]
fn only_the_picked_image_need_be_there() {
    let without = |layout: &Layout, absent: usize| {
        let entries = add_all(layout, "linux/arm64 linux/amd64");
        fs::remove_file(layout.path_of(&entries[absent])).unwrap();
        vec![layout.add_index(&entries)]
    };
    assert_picks("linux/amd64", |layout| without(layout, 0));
    assert_refused(
        read_layout(|layout| without(layout, 1)),
        "its manifest for linux/amd64",
    );
}

#[test]
fn further_tags_and_attachments_are_not_further_images() {
    assert_picks("linux/amd64", |layout| {
        let image = image_for("linux/amd64").add_to(layout);
        let mut attestation = layout.add_blob("", "an attestation");
        attestation["annotations"] = json!({"vnd.docker.reference.type": "attestation-manifest"});
        let mut signature = layout.add_blob("", "a signature");
        signature["artifactType"] = json!("application/vnd.example.signature");
        vec![
            attestation,
            signature,
            named(image.clone(), "a:1"),
            named(image, "a:latest"),
        ]
    });
}

#[test]
fn an_index_that_leads_to_no_one_image_is_refused() {
    let refused = |cause, top: fn(&Layout) -> Vec<Value>| assert_refused(read_layout(top), cause);
    refused("holds no image", |_| Vec::new());
    refused(
        "is for linux/arm/v7, windows/amd64, and a node runs linux/amd64",
        |layout| add_all(layout, "windows/amd64 unknown/unknown linux/arm/v7"),
    );
    refused(
        "holds 2 images; save one of them by itself: web:1, db:2",
        |layout| {
            let other = layout.add_index(&add_all(layout, "linux/amd64"));
            vec![
                named(sample().add_to(layout), "web:1"),
                named(other, "db:2"),
            ]
        },
    );
    refused("over the limit of 64 indexes", |layout| {
        (0..64).fold(add_all(layout, "linux/amd64"), |entries, _| {
            vec![layout.add_index(&entries)]
        })
    });
    refused(
        "is not a container image, but application/vnd.cncf.helm",
        |layout| {
            let chart = layout.add_blob("application/vnd.cncf.helm.config.v1+json", "{}");
            vec![layout.add_manifest(&chart, &[])]
        },
    );
    refused("the obsolete schema 1", |layout| {
        vec![layout.add_blob("", r#"{"schemaVersion": 1, "fsLayers": []}"#)]
    });
    refused("has encrypted layers", |layout| {
        let config = layout.add_blob("application/octet-stream", r#"{"rootfs": {}}"#);
        vec![layout.add_manifest(&config, &[layout.add_blob("tar+gzip+encrypted", "")])]
    });
    refused("where a sha256 digest should be", |_| {
        vec![json!({"digest": "sha256:../../oci-layout"})]
    });
}
