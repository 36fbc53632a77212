//! The `[[node]]` sections.

use std::borrow::Cow;
use std::collections::BTreeMap;

use vtsim_plan::{Dilation, Image, MAX_NODES, Node, NodeId, VirtualTime, suggestion};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::images;
use crate::units::{parse_dilation, parse_memory};

const MEMORY_MIB: std::ops::RangeInclusive<u64> = 48..=65_536;
const MAX_VCPUS: u8 = 32;
/// Xen gives a guest 1,024 bytes of command line, and ours come first.
const MAX_KERNEL_ARGS_BYTES: usize = 800;
const MAX_SERVICES: usize = 256;
/// Linux refuses to start a program with a longer one.
const MAX_VARIABLE_BYTES: usize = (128 << 10) - 2;
const MAX_VARIABLES: usize = 1000;
/// These two are for all nodes together. The scheduler has room for 4,096 vCPUs, Dom0's among them.
const MAX_ALL_VCPUS: usize = 4000;
const MAX_ALL_TEXT_MIB: usize = 32;

#[derive(Default)]
pub struct Roster<'a> {
    /// For each node, the section that it comes from.
    pub sections: Vec<Table<'a>>,
    pub nodes: Vec<Node>,
    pub images: Vec<Image>,
    /// By name in lower case, since host names ignore case.
    ids: BTreeMap<String, NodeId>,
    /// The sections that have a count, likewise.
    groups: BTreeMap<String, Vec<NodeId>>,
    vcpus: usize,
    text_bytes: usize,
}

pub fn read<'a>(
    top: &Table<'a>,
    folder: &Folder,
    stop: VirtualTime,
) -> Result<Roster<'a>, Mistake> {
    let mut roster = Roster::default();
    for section in top.sections("node")? {
        roster.add_group(&section, folder, stop)?;
        roster.sections.resize(roster.nodes.len(), section);
    }
    for section in top.sections("portal")? {
        if !roster.images.is_empty() {
            return Err(section.mistake(
                "a scenario has either nodes, for `vtctl run`, or portals, for `vtctl emulate`"
                    .into(),
            ));
        }
        let name = section.require("name")?;
        roster.add(
            Node {
                name: name.text()?.into(),
                ..Node::default()
            },
            name,
        )?;
        roster.sections.push(section);
    }
    if roster.nodes.is_empty() {
        return Err(top.mistake("the scenario has no nodes; add a [[node]] with a name".into()));
    }
    Ok(roster)
}

impl Roster<'_> {
    pub fn group(&self, value: Value) -> Option<&[NodeId]> {
        self.groups
            .get(&value.text().ok()?.to_lowercase())
            .map(Vec::as_slice)
    }

    fn id(&self, value: Value) -> Option<&NodeId> {
        self.ids.get(&value.text().ok()?.to_lowercase())
    }

    /// The node that `value` names.
    pub fn find(&self, value: Value) -> Result<NodeId, Mistake> {
        let name = value.text()?;
        self.id(value).copied().ok_or_else(|| {
            let hint = suggestion(name, self.nodes.iter().map(|node| node.name.as_str()));
            value.mistake(format!("there is no node {name:?}{hint}"))
        })
    }

    /// That node, or else the group of that name.
    pub fn members(&self, value: Value) -> Result<Cow<'_, [NodeId]>, Mistake> {
        match self.group(value).filter(|_| self.id(value).is_none()) {
            Some(group) => Ok(group.into()),
            None => Ok(vec![self.find(value)?].into()),
        }
    }

    fn add_group(
        &mut self,
        section: &Table,
        folder: &Folder,
        stop: VirtualTime,
    ) -> Result<(), Mistake> {
        section.allow(&[
            "name",
            "count",
            "start",
            "run",
            "expect",
            "services",
            "memory",
            "programs",
            "env",
            "vcpus",
            "dilation",
            "kernel_args",
            "attach",
            "position",
            "track",
            "files",
            "rootfs",
            "kernel",
            "rank",
        ])?;
        let name = section.require("name")?;
        let template = Node {
            name: name.text()?.into(),
            index: 1,
            image: self.share(images::read(section, folder)?),
            memory_mib: section.read("memory", memory)?,
            vcpus: section
                .read("vcpus", |value| value.integer(1..=MAX_VCPUS))?
                .unwrap_or(1),
            rank: section.read("rank", |value| value.integer(0..=999))?,
            dilation: section
                .read("dilation", |value| value.quantity(parse_dilation))?
                .unwrap_or(Dilation::NONE),
            kernel_args: section
                .read("kernel_args", kernel_args)?
                .unwrap_or_default()
                .into(),
            start: section
                .read("start", |value| time_before(value, stop))?
                .unwrap_or_default(),
            run: section.read("run", Value::text)?.map(String::from),
            expect: section
                .read("expect", |value| value.integer(0..=u8::MAX))?
                .unwrap_or(0),
            services: section.read("services", services)?.unwrap_or_default(),
            env: section.read("env", environment)?.unwrap_or_default(),
        };
        if let (None, Some(expect)) = (&template.run, section.get("expect")) {
            return Err(expect.wrong("needs a run to apply to"));
        }
        let Some(count) = section.read("count", |value| value.integer(1..=MAX_NODES))? else {
            return self.add(template, name);
        };
        let members = (0..).map(NodeId).skip(self.nodes.len()).take(count);
        self.groups
            .insert(template.name.to_lowercase(), members.collect());
        (1..).take(count).try_for_each(|index| {
            let member = Node {
                name: format!("{}{index}", template.name),
                index,
                ..template.clone()
            };
            self.add(member, name)
        })
    }

    fn share(&mut self, image: Image) -> usize {
        self.images
            .iter()
            .position(|other| *other == image)
            .unwrap_or_else(|| {
                self.images.push(image);
                self.images.len() - 1
            })
    }

    fn add(&mut self, node: Node, name: Value) -> Result<(), Mistake> {
        check_host_name(&node.name).map_err(|predicate| name.wrong(predicate))?;
        let id = u16::try_from(self.nodes.len())
            .ok()
            .filter(|&id| usize::from(id) < MAX_NODES);
        let id = id.ok_or_else(|| name.mistake(format!("there are over {MAX_NODES} nodes")))?;
        if self
            .ids
            .insert(node.name.to_lowercase(), NodeId(id))
            .is_some()
        {
            return Err(name.mistake(format!("there are two nodes named {:?}", node.name)));
        }
        let texts = node
            .run
            .iter()
            .chain(&node.services)
            .chain(node.env.keys())
            .chain(node.env.values());
        self.text_bytes += texts.map(String::len).sum::<usize>();
        self.vcpus += usize::from(node.vcpus);
        if self.vcpus > MAX_ALL_VCPUS {
            return Err(name.mistake(format!("the nodes have over {MAX_ALL_VCPUS} vCPUs in all")));
        } else if self.text_bytes > MAX_ALL_TEXT_MIB << 20 {
            return Err(name.mistake(format!(
                "the nodes' scripts and variables come to over {MAX_ALL_TEXT_MIB} MiB; put them in files"
            )));
        }
        self.nodes.push(node);
        Ok(())
    }
}

fn check_host_name(name: &str) -> Result<(), &'static str> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if !name.starts_with(|c: char| c.is_ascii_alphabetic()) || !name.chars().all(is_allowed) {
        Err("must be a host name: a letter, then letters, digits, - and _")
    } else if name.len() > 63 {
        Err("is longer than a host name's 63 characters")
    } else if name.eq_ignore_ascii_case("localhost") {
        Err("is what every node calls itself")
    } else {
        Ok(())
    }
}

pub fn time_before(value: Value, stop: VirtualTime) -> Result<VirtualTime, Mistake> {
    let time = VirtualTime::ZERO + value.duration()?;
    if time >= stop {
        return Err(value.wrong(format!("is not before the scenario's stop, {stop}")));
    }
    Ok(time)
}

fn memory(value: Value) -> Result<u64, Mistake> {
    let (least, most) = (MEMORY_MIB.start(), MEMORY_MIB.end());
    let mib = Some(value.quantity(parse_memory)?);
    mib.filter(|mib| MEMORY_MIB.contains(mib))
        .ok_or_else(|| value.wrong(format!("must be from {least}MiB to {most}MiB")))
}

fn kernel_args(value: Value<'_>) -> Result<&str, Mistake> {
    match value.text()? {
        text if text.len() <= MAX_KERNEL_ARGS_BYTES && !text.contains(char::is_control) => Ok(text),
        _ => Err(value.wrong(format!(
            "must be one line of {MAX_KERNEL_ARGS_BYTES} bytes at most"
        ))),
    }
}

fn services(value: Value) -> Result<Vec<String>, Mistake> {
    let services = value.list(|service| service.text().map(String::from))?;
    if services.len() > MAX_SERVICES {
        return Err(value.wrong(format!("has over {MAX_SERVICES} commands")));
    }
    Ok(services)
}

fn environment(value: Value) -> Result<BTreeMap<String, String>, Mistake> {
    let variable = |entry: Value| {
        if entry.key.is_empty() || entry.key.contains(['=', '\0']) {
            return Err(entry.mistake(format!("{:?} cannot name a variable", entry.key)));
        }
        match entry.quantity(|text| Ok(text.to_owned()))? {
            text if entry.key.len() + text.len() > MAX_VARIABLE_BYTES => {
                Err(entry.wrong("is over Linux's limit of 128 KiB"))
            }
            text => Ok((entry.key.to_owned(), text)),
        }
    };
    if value.table()?.values().count() > MAX_VARIABLES {
        return Err(value.wrong(format!("has over {MAX_VARIABLES} variables")));
    }
    value.table()?.values().map(variable).collect()
}
