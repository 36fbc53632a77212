//! A node's disks.

use serde::{Deserialize, Serialize};

use crate::{BitRate, Span};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Disk {
    /// Where it is mounted: absolute, with no `.` or `..`.
    pub path: String,
    pub size_mib: u64,
    /// From the end of a request's transfer to its completion.
    pub latency: Span,
    /// None is unlimited.
    pub bandwidth: Option<BitRate>,
    pub on_crash: OnCrash,
    /// Whether it comes back in the run's folder.
    pub save: bool,
}

/// What a power cut does to the writes since the last flush.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnCrash {
    #[default]
    Lose,
    /// Each is lost, kept or kept in part, by the seed.
    Tear,
    Keep,
}

impl Disk {
    /// For the saved disk: `var-lib-db.ext4` for /var/lib/db.
    pub fn file_name(&self) -> String {
        format!("{}.ext4", self.path[1..].replace('/', "-"))
    }
}
