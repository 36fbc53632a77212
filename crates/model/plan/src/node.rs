//! What a node does from time 0 on.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Clock, Configuration, Dilation, Disk, VirtualTime};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// A valid host name, so also safe as a file name.
    pub name: String,
    /// The node's place in its group, from 1.
    pub index: u32,
    /// A disk comes after any that it is mounted in.
    pub disks: Vec<Disk>,
    pub clock: Clock,
    pub dilation: Dilation,
    pub start: VirtualTime,
    pub configuration: Configuration,
    /// These two are `/bin/sh` scripts. The first runs from time 0, and ends before all else.
    pub setup: Option<String>,
    pub run: Option<String>,
    pub expect: u8,
    pub services: Vec<String>,
    pub env: BTreeMap<String, String>,
    /// Whether `run` and the services write to terminals, rather than to pipes.
    pub tty: bool,
    /// As [`crate::Account::find`] takes it. It is not for `setup`.
    pub user: Option<String>,
    pub workdir: Option<String>,
}
