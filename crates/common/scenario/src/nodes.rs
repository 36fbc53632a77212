//! The `[[node]]` sections.

use vtsim_plan::{Configuration, Dilation, Group, MAX_MEMORY_MIB, MAX_NODES, Node, VirtualTime};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::node_list::NodeList;
use crate::units::{parse_dilation, parse_memory};
use crate::{clocks, disks, environment, images, sysctls};

const MEMORY_MIB: std::ops::RangeInclusive<u64> = 48..=MAX_MEMORY_MIB;
const MAX_VCPUS: u8 = 32;
/// Xen gives a guest 1,024 bytes of command line, and ours come first.
const MAX_KERNEL_ARGS_BYTES: usize = 800;
const MAX_SERVICES: usize = 256;
const MAX_NAME_BYTES: usize = 255;
const MAX_PATH_BYTES: usize = 4095;

pub fn read<'a>(
    top: &Table<'a>,
    folder: &Folder,
    stop: VirtualTime,
) -> Result<NodeList<'a>, Mistake> {
    let mut node_list = NodeList::default();
    for section in top.sections("node")? {
        add_section(&mut node_list, &section, folder, stop)?;
        node_list.sections.resize(node_list.names.len(), section);
    }
    for section in top.sections("portal")? {
        if node_list.is_of_machines() {
            return Err(section.mistake(
                "a scenario has either nodes, for `vtctl run`, or portals, for `vtctl emulate`"
                    .into(),
            ));
        }
        let name = section.require("name")?;
        node_list.add_name(name.text()?, name)?;
        node_list.sections.push(section);
    }
    if node_list.names.is_empty() {
        return Err(top.mistake("the scenario has no nodes; add a [[node]] with a name".into()));
    }
    Ok(node_list)
}

fn add_section(
    node_list: &mut NodeList,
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
        "env_file",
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
        "tty",
        "setup",
        "sysctl",
        "image",
        "user",
        "workdir",
        "disks",
        "clock",
    ])?;
    let name = section.require("name")?;
    let group = Group {
        name: name.text()?.into(),
        members: Vec::new(),
        image: node_list.add_image(images::read(section, folder)?),
        memory_mib: section.read("memory", memory)?,
        vcpus: section
            .read("vcpus", |value| value.integer(1..=MAX_VCPUS))?
            .unwrap_or(1),
        rank: section.read("rank", |value| value.integer(0..=999))?,
        kernel_args: section
            .read("kernel_args", kernel_args)?
            .unwrap_or_default()
            .into(),
    };
    let template = Node {
        name: name.text()?.into(),
        index: 1,
        disks: section.read("disks", disks::read)?.unwrap_or_default(),
        clock: section.read("clock", clocks::read)?.unwrap_or_default(),
        dilation: section
            .read("dilation", |value| value.quantity(parse_dilation))?
            .unwrap_or(Dilation::NONE),
        start: section
            .read("start", |value| time_before(value, stop))?
            .unwrap_or_default(),
        configuration: Configuration {
            sysctls: section.read("sysctl", sysctls::read)?.unwrap_or_default(),
            ..Configuration::default()
        },
        setup: section.read("setup", Value::text)?.map(String::from),
        run: section.read("run", Value::text)?.map(String::from),
        expect: section
            .read("expect", |value| value.integer(0..=u8::MAX))?
            .unwrap_or(0),
        services: section.read("services", services)?.unwrap_or_default(),
        env: environment::read(section, folder)?,
        tty: section.read("tty", Value::flag)?.unwrap_or(false),
        user: section.read("user", user)?,
        workdir: section.read("workdir", workdir)?,
    };
    if let (None, Some(expect)) = (&template.run, section.get("expect")) {
        return Err(expect.wrong("needs a run to apply to"));
    }
    let count = section.read("count", |value| value.integer(1..=MAX_NODES))?;
    node_list.add_group(group, &template, count, name)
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

fn user(value: Value) -> Result<String, Mistake> {
    let is_name = |word: &str| {
        (1..=MAX_NAME_BYTES).contains(&word.len())
            && !word.starts_with('-')
            && !word.contains(|letter: char| letter.is_whitespace() || letter.is_control())
    };
    value.quantity(|text| match text.trim().split(':').collect::<Vec<_>>() {
        words if words.len() <= 2 && words.iter().all(|word| is_name(word)) => Ok(words.join(":")),
        _ => Err("must be a name or a number, and may have :GROUP after it".into()),
    })
}

fn workdir(value: Value) -> Result<String, Mistake> {
    match value.text()? {
        text if !text.starts_with('/') => {
            Err(value.wrong("is a path in the node, so it must start with /"))
        }
        text if text.len() > MAX_PATH_BYTES => Err(value.wrong("is longer than a path may be")),
        text => Ok(text.into()),
    }
}

fn services(value: Value) -> Result<Vec<String>, Mistake> {
    let services = value.list(|service| service.text().map(String::from))?;
    if services.len() > MAX_SERVICES {
        return Err(value.wrong(format!("has over {MAX_SERVICES} commands")));
    }
    Ok(services)
}
