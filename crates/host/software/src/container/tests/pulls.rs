//! Every registry here is on loopback, and is started by the test.

use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;
use std::sync::atomic::Ordering;
use std::thread;

use vtsim_rig::{BuildError, StepProgress};
use vtsim_test_images::Registry;

use super::*;

/// A cache of its own, and what its pulls have told of their progress.
struct Puller {
    cache: TempDir,
    interrupted: Arc<AtomicBool>,
    told: Told,
}

#[derive(Clone, Default)]
struct Told(Arc<Mutex<Vec<String>>>);

impl Progress for Told {
    fn waiting_for_lock(&self, _: &Path) {}

    fn found_damaged(&self, _: &Path) {}

    fn begin_step(&self, task: &str, _: &Path) -> Box<dyn StepProgress> {
        self.0.lock().unwrap().push(task.into());
        Box::new(self.clone())
    }
}

impl StepProgress for Told {
    fn finish(self: Box<Self>) {
        self.0.lock().unwrap().push("done".into());
    }
}

impl Puller {
    fn new() -> Self {
        Self {
            cache: tempfile::tempdir().unwrap(),
            interrupted: Arc::default(),
            told: Told::default(),
        }
    }

    fn pull_with(&self, program: &str, reference: &str) -> Result<(), SoftwareError> {
        let interrupted = self.interrupted.clone();
        registry::pull(
            program,
            self.cache.path(),
            reference,
            interrupted,
            &self.told,
        )
    }

    fn pull(&self, reference: &str) -> Result<(), SoftwareError> {
        self.pull_with("skopeo", reference)
    }

    fn read(&self, reference: &str) -> Result<Container, SoftwareError> {
        read_pulled(
            &Store::new(None, 0),
            self.cache.path(),
            reference,
            &mut Vec::new(),
        )
    }

    #[track_caller]
    fn assert_fails(&self, reference: &str, cause: &str) {
        let text = self.pull(reference).unwrap_err().to_string();
        let start = format!("cannot pull docker://{reference}: ");
        assert!(
            text.starts_with(&start) && text.contains(cause) && !text.contains("level="),
            "{text}"
        );
    }
}

#[test]
fn a_pulled_image_outlasts_its_registry() {
    let (registry, puller) = (Registry::start(), Puller::new());
    let digest = registry.push(&sample(), "team/app:1");
    let reference = registry.reference("team/app:1");
    let error = puller.read(&reference).err().unwrap();
    assert_eq!(
        error.to_string(),
        format!("docker://{reference} has not been pulled")
    );

    puller.pull(&reference).unwrap();
    let told = puller.told.0.lock().unwrap().clone();
    assert_eq!(
        told,
        [format!("pulling docker://{reference}"), "done".into()]
    );
    puller.assert_fails(&registry.reference("team/app:2"), "manifest unknown");
    drop(registry);
    puller.assert_fails(&reference, "connection refused");

    let found = puller.read(&reference).unwrap();
    assert_eq!(listing(&found.root), SAMPLE);
    assert_eq!((found.config, found.digest), (sample_config(), digest));
    let pulled = puller.cache.path().join(cache::PULLED_IMAGES);
    assert_eq!(pulled.metadata().unwrap().mode() & 0o777, 0o700);
}

#[test]
fn a_damaged_copy_counts_as_not_pulled() {
    let (registry, puller) = (Registry::start(), Puller::new());
    registry.push(&sample(), "app:1");
    let reference = registry.reference("app:1");
    puller.pull(&reference).unwrap();
    run_in(&puller.cache, "truncate -s 9 pulled/*/manifest.json");
    assert!(registry::find(puller.cache.path(), &reference).is_none());
    puller.pull(&reference).unwrap();
    assert_eq!(listing(&puller.read(&reference).unwrap().root), SAMPLE);
}

#[test]
fn a_tag_moves_only_with_a_pull_and_a_digest_never() {
    let (registry, puller) = (Registry::start(), Puller::new());
    let first = registry.push(&sample(), "app:latest");
    let tagged = registry.reference("app").replace("127.0.0.1", "localhost");
    puller.pull(&tagged).unwrap();
    let second = registry.push(&image_for("linux/amd64"), "app:latest");
    assert_eq!(puller.read(&tagged).unwrap().digest, first);
    puller.pull(&tagged).unwrap();
    let found = puller.read(&tagged).unwrap();
    assert_eq!(
        (listing(&found.root), found.digest),
        ("for=linux/amd64".into(), second)
    );

    for pinned in [
        format!("{tagged}@{first}"),
        format!("{tagged}:latest@{first}"),
    ] {
        puller.pull(&pinned).unwrap();
        let found = puller.read(&pinned).unwrap();
        assert_eq!(
            (listing(&found.root), &found.digest),
            (SAMPLE.into(), &first)
        );
    }
}

#[test]
fn of_several_platforms_ours_is_pulled_under_the_digest_of_their_index() {
    let (registry, puller) = (Registry::start(), Puller::new());
    let push = |name, platforms: &[&str]| {
        let (path, _folder) = new_path();
        let layout = Layout::new(&path);
        let add = |platform: &&str| {
            image_for(platform)
                .compression(Compression::Zstd)
                .add_to(&layout)
        };
        layout.set_top(&[layout.add_index(&Vec::from_iter(platforms.iter().map(add)))]);
        let digest = registry.push_from(&format!("oci:{}", path.display()), name);
        (registry.reference(name), digest)
    };
    let (reference, digest) = push("app:all", &["linux/arm64", "linux/amd64/v3", "linux/amd64"]);
    puller.pull(&reference).unwrap();
    let found = puller.read(&reference).unwrap();
    assert_eq!(
        (listing(&found.root), found.digest),
        ("for=linux/amd64".into(), digest)
    );

    puller.assert_fails(&push("app:arm", &["linux/arm64"]).0, "amd64");
    registry.push(&image_for("linux/arm64"), "app:single");
    let reference = registry.reference("app:single");
    puller.pull(&reference).unwrap();
    assert_refused(
        puller.read(&reference),
        &format!("docker://{reference} is for linux/arm64"),
    );
}

#[test]
fn a_pull_from_a_silent_registry_can_be_interrupted() {
    let (listener, puller) = (TcpListener::bind("127.0.0.1:0").unwrap(), Puller::new());
    let reference = format!("{}/app:1", listener.local_addr().unwrap());
    let interrupted = puller.interrupted.clone();
    let server = thread::spawn(move || {
        let connection = listener.accept().unwrap();
        interrupted.store(true, Ordering::Relaxed);
        connection
    });
    assert!(matches!(
        puller.pull(&reference),
        Err(SoftwareError::Host(BuildError::Interrupted))
    ));
    assert!(puller.read(&reference).is_err());
    server.join().unwrap();
}

#[test]
fn without_skopeo_the_fix_is_given() {
    let error = Puller::new().pull_with("/no/such/skopeo", "localhost/app");
    assert!(
        matches!(&error, Err(SoftwareError::Host(BuildError::Missing { fix, .. })) if fix.contains("install skopeo")),
        "{error:?}"
    );
}

#[test]
fn only_a_loopback_registry_goes_unverified() {
    // A stand-in for skopeo, which only records its arguments, so no other host is asked.
    let (program, folder) = new_path();
    let script = r#"printf '#!/bin/sh\necho "$@" >>"$0.arguments"\n' >image; chmod +x image"#;
    run_in(&folder, script);
    for (reference, verifies) in [("registry.invalid/app", true), ("[::1]:5000/app", false)] {
        Puller::new()
            .pull_with(program.to_str().unwrap(), reference)
            .unwrap_err();
        let record = program.with_extension("arguments");
        let arguments = fs::read_to_string(&record).unwrap();
        let flag = format!("tls-verify={verifies} ");
        assert_eq!(arguments.matches(&flag).count(), 2, "{arguments}");
        fs::remove_file(record).unwrap();
    }
}
