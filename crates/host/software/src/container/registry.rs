//! Pulls images with skopeo, and keeps each in a folder of the cache that is named by its reference.
//!
//! The folder is in skopeo's `dir:` format, since a conversion to OCI's would change the digests and
//! drop the health check. It appears only once it is whole.

use std::ffi::OsString;
use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use vtsim_rig::cache::{Cache, PARTIAL, PULLED_IMAGES};
use vtsim_rig::files::remove_tree;
use vtsim_rig::logs::printable;
use vtsim_rig::{AtPath, BuildError, Key, Progress, Step, seal, temporary_prefix};

use super::digest::Digest;
use super::reference::Reference;
use crate::error::SoftwareError;
use crate::store::create_private;

/// The file in which a pulled image has its [`Origin`].
const ORIGIN: &str = "origin";
const LOG: &str = "log";

/// Where a pulled image came from.
pub struct Origin {
    pub reference: String,
    /// What the registry calls it. For several platforms, that is the digest of their index.
    pub digest: String,
}

impl Origin {
    /// None unless `folder` has a pulled image.
    pub fn of(folder: &Path) -> Option<Self> {
        let text = fs::read_to_string(folder.join(ORIGIN)).ok()?;
        let (reference, digest) = text.strip_prefix("docker://")?.rsplit_once(' ')?;
        Some(Self {
            reference: reference.into(),
            digest: Digest::parse(digest).ok()?.to_string(),
        })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "docker://{} {}", self.reference, self.digest)
    }
}

fn place_of(cache: &Path, reference: &str) -> PathBuf {
    let key = Key::default().with(reference);
    cache.join(PULLED_IMAGES).join(key.to_hex())
}

/// None if it has not been pulled, or its files have changed since.
pub fn find(cache: &Path, reference: &str) -> Option<(PathBuf, Origin)> {
    let place = place_of(cache, reference);
    let origin = Origin::of(&place).filter(|_| seal::is_intact(&place))?;
    Some((place, origin))
}

/// If it fails, what an earlier pull brought stays.
pub fn pull(
    skopeo: &str,
    cache: &Path,
    reference: &str,
    interrupted: Arc<AtomicBool>,
    progress: &dyn Progress,
) -> Result<(), SoftwareError> {
    let program = vtsim_scenario::find_program(skopeo).ok_or_else(|| BuildError::Missing {
        cause: format!("pulling docker://{reference} needs skopeo"),
        fix: "sudo apt-get install skopeo; or give a file that `docker save` wrote".into(),
    })?;
    let folder = cache.join(PULLED_IMAGES);
    create_private(&folder).at("create", &folder)?;
    // Pulls have a lock of their own, so that none waits for a build.
    let lock = Cache::at(folder.clone(), interrupted.clone(), progress)?.lock()?;
    let task = format!("pulling docker://{reference}");
    let step = Step::begin(&task, folder.join(LOG), lock, interrupted, progress)?;

    let place = place_of(cache, reference);
    let partial = place.with_extension(PARTIAL);
    remove_tree(&partial)?;
    if let Err(error) = copy(&step, &program, reference, &partial) {
        remove_tree(&partial)?;
        return Err(explain(error, reference));
    }
    remove_tree(&place)?;
    fs::rename(&partial, &place).at("create", &place)?;
    step.finish();
    Ok(())
}

fn copy(step: &Step, program: &Path, reference: &str, to: &Path) -> Result<(), SoftwareError> {
    let parsed = Reference::parse(reference);
    let verifies = !parsed.is_on_loopback();
    let skopeo = |verb: &str| {
        let mut command = Command::new(program);
        command.args(["--override-os=linux", "--override-arch=amd64", verb]);
        command
    };
    // The copy then asks by digest, so a tag that moves meanwhile cannot make the record wrong.
    let digest = match parsed.digest {
        Some(digest) => digest.to_owned(),
        None => {
            let manifest = tempfile::NamedTempFile::with_prefix(temporary_prefix())
                .at("create a file for", to)?;
            let path = manifest.path();
            step.run_into(
                skopeo("inspect")
                    .args(["--raw", &format!("--tls-verify={verifies}")])
                    .arg(format!("docker://{reference}")),
                File::create(path).at("write", path)?,
            )?;
            Digest::of(&fs::read(path).at("read", path)?).to_string()
        }
    };
    Digest::parse(&digest).map_err(|failure| failure.of(format!("docker://{reference}")))?;
    let mut destination = OsString::from("dir:");
    destination.push(to);
    step.run(
        skopeo("copy")
            .arg(format!("--src-tls-verify={verifies}"))
            .arg(format!("docker://{}@{digest}", parsed.name))
            .arg(destination),
    )?;
    let origin = Origin {
        reference: reference.into(),
        digest,
    };
    fs::write(to.join(ORIGIN), origin.to_string())
        .and_then(|()| seal::put_on(to))
        .at("write", to)?;
    Ok(())
}

/// skopeo ends with a line such as `time="…" level=fatal msg="CAUSE"`.
fn explain(error: SoftwareError, reference: &str) -> SoftwareError {
    let SoftwareError::Host(BuildError::Tool { tail, .. }) = &error else {
        return error;
    };
    let line = tail.lines().last().unwrap_or_default();
    let cause = line.split_once(" msg=").map_or(line, |(_, quoted)| quoted);
    let unquoted: Option<String> = serde_json::from_str(cause).ok();
    SoftwareError::BadInput(format!(
        "cannot pull docker://{reference}: {}",
        printable(unquoted.as_deref().unwrap_or(cause).trim())
    ))
}
