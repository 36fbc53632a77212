//! The scenario that a reader makes, before it is written as TOML.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use ipnet::IpNet;
use vtsim_plan::{MAX_NODES, Span};

use crate::place::{Note, Place, Result};
use crate::shell::Parameters;
use crate::text::Text;

pub const MAX_LINKS: usize = 10_000;
/// `eth0` and 32 more.
pub const MAX_INTERFACES: usize = 33;

/// Keys of a link, each with its value as TOML.
pub type Settings = Vec<(&'static str, String)>;

pub struct Draft {
    /// Such as "the Compose file".
    pub kind: &'static str,
    /// The first line of the imported file.
    pub start: Place,
    /// Whether a further file that the draft copies from, such as an override, is private.
    pub has_private_part: bool,
    /// Comments for the top of the scenario.
    pub remarks: Vec<String>,
    /// Those that are about no one node, switch or link.
    pub notes: Vec<Note>,
    /// None if the input says nothing of when to stop.
    pub stop: Option<Span>,
    pub seed: Option<usize>,
    /// The default of every link.
    pub latency: &'static str,
    pub has_static_routing: bool,
    pub topology: Option<Topology>,
    pub wireless: Option<Wireless>,
    pub nodes: Vec<Node>,
    pub switches: Vec<Switch>,
    pub links: Vec<Link>,
}

pub enum Topology {
    File(PathBuf),
    /// As GML. It gets a file before the draft is written.
    Inline(String),
}

pub struct Wireless {
    pub settings: Settings,
    pub mobility: Option<PathBuf>,
    pub notes: Vec<Note>,
}

pub enum Radio {
    At([f64; 2]),
    Track(u32),
}

#[derive(PartialEq)]
pub enum Program {
    Named(String),
    File(PathBuf),
}

pub enum Image {
    Registry(String),
    Archive(PathBuf),
}

#[derive(Default)]
pub struct Node {
    pub name: String,
    pub count: usize,
    /// Comments on things that were carried over.
    pub remarks: Vec<String>,
    pub notes: Vec<Note>,
    pub image: Option<Image>,
    pub programs: Vec<Program>,
    pub radio: Option<Radio>,
    pub user: Option<String>,
    pub workdir: Option<String>,
    pub memory_mib: Option<u64>,
    pub vcpus: Option<u8>,
    pub start: Option<Span>,
    pub tty: bool,
    pub env: BTreeMap<String, Text>,
    /// The name of the file beside the scenario that has its private values.
    pub env_file: Option<String>,
    pub sysctls: BTreeMap<String, String>,
    /// By the path in the node.
    pub files: BTreeMap<String, PathBuf>,
    pub disks: BTreeSet<String>,
    /// The commands of one script.
    pub setup: Vec<String>,
    pub services: Vec<String>,
    pub run: Option<String>,
    /// Of `setup` and the services.
    pub parameters: Parameters,
}

pub struct Switch {
    pub name: String,
    pub notes: Vec<Note>,
}

#[derive(Clone)]
pub enum End {
    Switch(String),
    /// The `eth0` of a node, or of each member of a group, with no Ethernet segment.
    Node(String),
    Interface {
        node: String,
        name: String,
        addresses: Vec<IpNet>,
    },
}

pub struct Link {
    pub ends: [End; 2],
    pub settings: Settings,
    /// From the first end to the second only.
    pub forward: Settings,
    pub reverse: Settings,
    pub notes: Vec<Note>,
}

impl Node {
    pub fn new(name: String, count: usize) -> Self {
        Self {
            name,
            count,
            ..Self::default()
        }
    }
}

impl Link {
    pub fn new(ends: [End; 2]) -> Self {
        Self {
            ends,
            settings: Vec::new(),
            forward: Vec::new(),
            reverse: Vec::new(),
            notes: Vec::new(),
        }
    }
}

impl Draft {
    pub fn new(kind: &'static str, start: &Place, latency: &'static str) -> Self {
        Self {
            kind,
            start: start.clone(),
            stop: None,
            seed: None,
            topology: None,
            wireless: None,
            has_private_part: false,
            remarks: Vec::new(),
            notes: Vec::new(),
            latency,
            has_static_routing: false,
            nodes: Vec::new(),
            switches: Vec::new(),
            links: Vec::new(),
        }
    }

    /// In the order of their lines, each with the name of its node or switch.
    pub fn all_notes(&self) -> Vec<Note> {
        let nodes = self.nodes.iter().map(|node| (&node.name, &node.notes));
        let switches = self
            .switches
            .iter()
            .map(|switch| (&switch.name, &switch.notes));
        let mut all: BTreeSet<Note> = self.notes.iter().cloned().collect();
        all.extend(self.links.iter().flat_map(|link| link.notes.clone()));
        all.extend(self.wireless.iter().flat_map(|air| air.notes.clone()));
        for (name, notes) in nodes.chain(switches) {
            all.extend(notes.iter().map(|note| Note {
                text: format!("{name}: {}", note.text),
                ..note.clone()
            }));
        }
        all.into_iter().collect()
    }
}

pub fn check_node_count(count: usize, place: &Place) -> Result<()> {
    match count > MAX_NODES {
        true => Err(place.error(format!("there are over {MAX_NODES} nodes"))),
        false => Ok(()),
    }
}

pub fn check_link_count(count: usize, place: &Place) -> Result<()> {
    match count > MAX_LINKS {
        true => Err(place.error(format!("there are over {MAX_LINKS} links"))),
        false => Ok(()),
    }
}
