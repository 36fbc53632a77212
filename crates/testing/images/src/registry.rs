//! Debian's docker-registry on a free port of loopback, and skopeo to fill it.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};
use std::thread;
use std::time::Duration;

use tempfile::TempDir;

use crate::image::{Format, Image};

/// Runs skopeo, and gives what it printed.
#[track_caller]
pub fn skopeo(arguments: &[&str]) -> String {
    let output = Command::new("skopeo").args(arguments).output();
    let output = output.expect("skopeo is installed");
    assert!(output.status.success(), "{arguments:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// It speaks plain HTTP, and stops when it is dropped.
pub struct Registry {
    server: Child,
    address: String,
    folder: TempDir,
}

impl Registry {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (config, log) = (folder.path().join("config.yml"), folder.path().join("log"));
        let storage = format!("{{filesystem: {{rootdirectory: {:?}}}}}", folder.path());
        let text = format!("version: 0.1\nstorage: {storage}\nhttp: {{addr: '127.0.0.1:0'}}\n");
        fs::write(&config, text).unwrap();
        let output = File::create(&log).unwrap();
        let server = Command::new("docker-registry")
            .arg("serve")
            .arg(config)
            // Version 3 would send traces to a collector.
            .env("OTEL_TRACES_EXPORTER", "none")
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn();
        let mut registry = Self {
            server: server.expect("docker-registry is installed"),
            address: String::new(),
            folder,
        };
        registry.address = registry.wait_for_address(&log);
        registry
    }

    fn wait_for_address(&mut self, log: &Path) -> String {
        for _ in 0..6000 {
            let text = fs::read_to_string(log).unwrap();
            let announced = text.split_once("listening on ");
            if let Some((address, _)) = announced.and_then(|(_, rest)| rest.split_once('"')) {
                return address.into();
            }
            assert!(self.server.try_wait().unwrap().is_none(), "{text}");
            thread::sleep(Duration::from_millis(10));
        }
        panic!("the registry did not start");
    }

    /// What follows `docker://` for `name`, which is such as `app:1`.
    pub fn reference(&self, name: &str) -> String {
        format!("{}/{name}", self.address)
    }

    /// Gives the digest that the registry has for it.
    pub fn push(&self, image: &Image, name: &str) -> String {
        let folder = tempfile::tempdir().unwrap();
        let archive = folder.path().join("image.tar");
        image.write(Format::LegacyDockerSave, &archive);
        self.push_from(&format!("docker-archive:{}", archive.display()), name)
    }

    /// `source` is in skopeo's words, such as `oci:FOLDER`. All its platforms go.
    pub fn push_from(&self, source: &str, name: &str) -> String {
        let digest_file = self.folder.path().join("digest");
        skopeo(&[
            "copy",
            "--all",
            "--dest-tls-verify=false",
            &format!("--digestfile={}", digest_file.display()),
            source,
            &format!("docker://{}", self.reference(name)),
        ]);
        fs::read_to_string(digest_file).unwrap()
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.server.kill().ok();
        self.server.wait().ok();
    }
}
