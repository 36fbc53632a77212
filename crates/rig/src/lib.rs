//! Builds Xen, the kernel and the images into a cache.
use std::path::{Path, PathBuf};
use vtsim_plan::Plan;
use vtsim_protocol::daemon::BootFiles;
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rig {
    pub xen: PathBuf,
    pub kernel: PathBuf,
}
#[derive(Clone, Debug, Default)]
pub struct Dom0Extras {
    pub script: Option<String>,
    pub programs: Vec<PathBuf>,
}
#[derive(Clone, Debug)]
pub struct Staged {
    pub dom0_initramfs: PathBuf,
    pub boot_files: Vec<BootFiles>,
}
#[derive(Debug, thiserror::Error)]
#[error("the rig builder is not written yet")]
pub struct RigError;
impl RigError {
    pub fn is_bad_input(&self) -> bool {
        false
    }
}
#[derive(Clone, Debug)]
pub struct Finding {
    pub subject: String,
    pub problem: Option<Problem>,
}
#[derive(Clone, Debug)]
pub struct Problem {
    pub cause: String,
    pub fix: String,
}
impl Rig {
    pub fn build() -> Result<Rig, RigError> {
        Err(RigError)
    }
    pub fn stage(&self, _: &Plan, _: &Path, _: &Dom0Extras) -> Result<Staged, RigError> {
        Err(RigError)
    }
}
pub fn check_images(_: &Plan) -> Result<(), RigError> {
    Err(RigError)
}
pub fn doctor() -> Vec<Finding> {
    unimplemented!("the rig builder is not written yet")
}
