//! The software of a `linux` node.

use std::collections::BTreeMap;

use vtsim_formats::EnvSyntax;
use vtsim_plan::{EXEC, Span};

use super::layers::Layers;
use crate::container::mounts::{self, Mount};
use crate::container::{hosts, image, process, resources};
use crate::draft::{Draft, End, Node};
use crate::input::Input;
use crate::place::Result;
use crate::shell::{self, BIN, EXIT_ON_CRASH};
use crate::text::Text;
use crate::variables::Scope;
use crate::words::{self, Splitting};
use crate::yaml::Value;

/// Commands that set up the kernel's network, and need nothing that the entry point starts.
const NETWORK_COMMANDS: [&str; 11] = [
    "ip",
    "ifconfig",
    "route",
    "sysctl",
    "tc",
    "bridge",
    "brctl",
    "ethtool",
    "iptables",
    "ip6tables",
    "nft",
];
/// A longer delay would leave the node little of the scenario's time.
const MAX_DELAY_SECONDS: usize = 240;

pub fn read(
    node: &mut Node,
    entry: &Value,
    layers: &mut Layers,
    lab: &str,
    environment: &Scope,
    input: &Input,
) -> Result<()> {
    image::set(
        node,
        layers
            .take("image")
            .ok_or_else(|| entry.wrong("has no image"))?,
    )?;
    if let Some(user) = layers.take("user") {
        process::set_user(node, user)?;
    }
    if let Some(memory) = layers.take("memory") {
        resources::set_memory(node, memory)?;
    }
    if let Some(cpus) = layers.take("cpu") {
        resources::set_cpus(node, cpus)?;
    }
    if let Some(delay) = layers.take("startup-delay") {
        let seconds = delay.whole_number()?;
        if seconds > MAX_DELAY_SECONDS {
            node.notes.push(delay.note(format!(
                "becomes {MAX_DELAY_SECONDS} s, which is before `stop`"
            )));
        }
        node.start = Some(Span::from_secs(seconds.min(MAX_DELAY_SECONDS) as u64));
    }
    for file in layers.take_all_items("env-files") {
        process::add_env_file(node, file, EnvSyntax::Compose, environment, input)?;
    }
    for variables in layers.take_all("env") {
        process::add_variables(node, variables.entries()?, environment, input)?;
    }
    for sysctls in layers.take_all("sysctls") {
        resources::add_sysctls(node, sysctls.entries()?)?;
    }
    resources::forward_ipv4(node);
    resources::turn_on_ipv6(node);
    if let Some(name) = layers.take("hostname") {
        hosts::set_hostname(node, name)?;
    }
    for bind in layers.take_all_items("binds") {
        let text = fill_in(bind.traced_text()?, lab, &entry.key);
        let mount = Mount::parse(text.as_str());
        match mount.source {
            None => mounts::add_disk(node, &mount, &bind.place),
            Some(_) => mounts::add_bind(node, &mount, &bind.place, environment),
        }
    }
    let parts = [layers.take("entrypoint"), layers.take("cmd")];
    let command = process::command_line(node, parts, Splitting::Containerlab, false)?;
    resources::make_room_for_heap(node, &command);
    let mut commands = Vec::new();
    for exec in layers.take_all_items("exec") {
        let words = words::of(exec, Splitting::Containerlab, &mut node.notes)?;
        commands.push(
            words
                .iter()
                .map(|word| fill_in(word, lab, &entry.key))
                .collect(),
        );
    }
    let later = place_commands(node, commands);
    process::set_services(node, format!("exec {command}"), Vec::from_iter(later));
    Ok(())
}

/// containerlab gives a container each of its labels as a variable, and has some labels of its own.
pub fn add_labels(
    node: &mut Node,
    entry: &Value,
    layers: &mut Layers,
    [lab, container]: [&str; 2],
) -> Result<()> {
    let mut labels: Vec<(&str, Text)> = Vec::new();
    for given in layers.take_all("labels") {
        for label in given.entries()? {
            labels.push((&label.key, label.traced_text().cloned().unwrap_or_default()));
        }
    }
    let own = [
        ("containerlab", lab),
        ("clab-node-name", &entry.key),
        ("clab-node-longname", container),
        ("clab-node-kind", layers.kind),
        ("clab-node-group", layers.group),
    ];
    for (key, value) in labels
        .into_iter()
        .chain(own.map(|(key, value)| (key, value.into())))
    {
        let key = key.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
        node.env
            .insert(format!("CLAB_LABEL_{}", key.to_ascii_uppercase()), value);
    }
    Ok(())
}

/// Entry points wait until they have this many interfaces. The draft must have only the lab's own links.
pub fn count_interfaces(draft: &mut Draft) {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for end in draft.links.iter().flat_map(|link| &link.ends) {
        if let End::Interface { node, .. } = end {
            *counts.entry(node).or_default() += 1;
        }
    }
    for node in draft.nodes.iter_mut().filter(|node| node.image.is_some()) {
        let count = counts.get(&*node.name).unwrap_or(&0).to_string();
        node.env.insert("CLAB_INTFS".into(), count.as_str().into());
    }
}

/// Replaces the words that containerlab gives a meaning to.
fn fill_in(text: &Text, lab: &str, node: &str) -> Text {
    text.replace("__clabNodeDir__", "__clabDir__/__clabNodeName__")
        .replace("__clabDir__", "__clabLabName__")
        .replace("__clabLabName__", &format!("clab-{lab}"))
        .replace("__clabNodeName__", node)
}

/// containerlab runs `exec` as root once the container has started, and goes on after a failure. The
/// leading commands that only set up the network go in `setup`, so that a `run` finds it ready.
/// Returns a service for the others.
fn place_commands(node: &mut Node, mut commands: Vec<Vec<Text>>) -> Option<String> {
    commands.retain(|words| !words.is_empty());
    let is_early = |words: &&Vec<Text>| {
        words[0]
            .as_str()
            .rsplit('/')
            .next()
            .is_some_and(|name| NETWORK_COMMANDS.contains(&name))
    };
    let (early, late) = commands.split_at(commands.iter().take_while(is_early).count());
    let warn_of = shell::define_warn_of();
    let mut line = |words: &Vec<Text>| {
        let shown = shell_words::join(words.iter().map(Text::masked));
        format!("{} {}", node.parameters.join(words), shell::or_warn(&shown))
    };
    let early_lines: String = early
        .iter()
        .map(|it| format!("\n{} || true", line(it)))
        .collect();
    let late_lines: String = (late.iter())
        .map(|it| format!("\n{EXEC} --root {} || exit_on_crash $?", line(it)))
        .collect();
    node.setup
        .extend((!early.is_empty()).then(|| format!("{warn_of}{early_lines}")));
    (!late.is_empty()).then(|| {
        format!(
            "{EXIT_ON_CRASH}\n{warn_of}\n{BIN}/sleep 1   # for the entry point to start{late_lines}"
        )
    })
}
