//! The `[[node]]` sections.

use std::collections::BTreeMap;
use std::path::Path;

use vtsim_plan::{Dilation, Image, MAX_NODES, Node, NodeId, VirtualTime};

use crate::document::{Table, Value};
use crate::error::{Mistake, suggestion};
use crate::images;
use crate::units::{parse_dilation, parse_memory};

const MEMORY_MIB: std::ops::RangeInclusive<u64> = 48..=65_536;
const MAX_VCPUS: u8 = 32;
/// Xen gives a guest 1,024 bytes of command line, and ours come first.
const MAX_KERNEL_ARGS_BYTES: usize = 800;
const MAX_SERVICES: usize = 256;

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
}

pub fn read<'a>(top: &Table<'a>, folder: &Path, stop: VirtualTime) -> Result<Roster<'a>, Mistake> {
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

    /// The node that `value` names.
    pub fn find(&self, value: Value) -> Result<NodeId, Mistake> {
        let name = value.text()?;
        self.ids.get(&name.to_lowercase()).copied().ok_or_else(|| {
            let hint = suggestion(name, self.nodes.iter().map(|node| node.name.as_str()));
            value.mistake(format!("there is no node {name:?}{hint}"))
        })
    }

    fn add_group(
        &mut self,
        section: &Table,
        folder: &Path,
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
        Ok((
            entry.key.to_owned(),
            entry.quantity(|text| Ok(text.to_owned()))?,
        ))
    };
    value.table()?.values().map(variable).collect()
}
