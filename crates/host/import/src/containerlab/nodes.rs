//! The software of a `linux` node.

use vtsim_formats::EnvSyntax;

use super::layers::Layers;
use crate::container::mounts::{self, Mount};
use crate::container::{image, process, resources};
use crate::draft::Node;
use crate::input::Input;
use crate::place::Result;
use crate::shell::{self, BIN, EXIT_ON_CRASH};
use crate::text::Text;
use crate::variables::Scope;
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
        node.start_seconds = Some(seconds.min(MAX_DELAY_SECONDS));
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
    for bind in layers.take_all_items("binds") {
        let text = fill_in(bind.traced_text()?, lab, &entry.key);
        let mount = Mount::parse(text.as_str());
        match mount.source {
            None => mounts::add_disk(node, &mount, &bind.place),
            Some(_) => mounts::add_bind(node, &mount, &bind.place, environment),
        }
    }
    let command = process::command_line(node, layers.take("entrypoint"), layers.take("cmd"))?;
    let mut commands = Vec::new();
    for exec in layers.take_all_items("exec") {
        let words = shell::words(exec)?;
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

/// Replaces the words that containerlab gives a meaning to.
fn fill_in(text: &Text, lab: &str, node: &str) -> Text {
    text.replace("__clabNodeDir__", "__clabDir__/__clabNodeName__")
        .replace("__clabDir__", "clab-__clabLabName__")
        .replace("__clabLabName__", lab)
        .replace("__clabNodeName__", node)
}

/// containerlab runs `exec` once the container has started, and goes on after a failure. The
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
    node.setup.extend(
        early
            .iter()
            .map(|words| format!("{} || true", node.parameters.join(words))),
    );
    let lines: String = late
        .iter()
        .map(|words| format!("\n{} || exit_on_crash $?", node.parameters.join(words)))
        .collect();
    (!late.is_empty())
        .then(|| format!("{EXIT_ON_CRASH}\n{BIN}/sleep 1   # for the entry point to start{lines}"))
}
