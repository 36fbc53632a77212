//! A container's memory, CPUs and sysctls.

use vtsim_plan::{IPV6_SYSCTL, MAX_MEMORY_MIB, heap_mib, memory_for_heap};

use crate::draft::Node;
use crate::place::Result;
use crate::shell::{BIN, quote};
use crate::yaml::Value;

/// A node's memory holds its kernel too.
const MIN_MEMORY_MIB: u64 = 128;
const MAX_VCPUS: u8 = 32;

/// Sizes such as `512m` and `1.5GB`, which Docker counts in powers of 1,024.
#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "it is not negative, and the cast saturates"
)]
pub fn bytes(value: &Value) -> Result<u64> {
    let text = value.text()?.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.trim_end_matches('b').trim_end_matches('i');
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .zip(0..)
        .find(|(name, _)| **name == unit);
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some((_, power))) => Ok((number.max(0.0) * 1024_f64.powi(power)) as u64),
        _ => Err(value.wrong(format!(
            "must be a size such as 512m or 2g, not {:?}",
            value.masked()
        ))),
    }
}

/// No value, or 0, is no limit.
pub fn set_memory(node: &mut Node, value: &Value) -> Result<()> {
    if value.text()?.is_empty() || bytes(value)? == 0 {
        return Ok(());
    }
    let wanted = bytes(value)?.div_ceil(1 << 20);
    let given = wanted.clamp(MIN_MEMORY_MIB, MAX_MEMORY_MIB);
    if given != wanted {
        node.notes.push(value.note(format!(
            "of {wanted} MiB becomes {given} MiB, for the node and its kernel"
        )));
    }
    node.memory_mib = Some(given);
    Ok(())
}

/// For a heap that its variables or its `command` ask for. A limit that is below that is meant, and stays.
pub fn make_room_for_heap(node: &mut Node, command: &str) {
    let values = node.env.values().map(|value| value.as_str());
    let texts = values.chain([command]).chain(node.parameters.values());
    let heap = texts.map(heap_mib).max().unwrap_or(0);
    let needed = memory_for_heap(heap);
    if node
        .memory_mib
        .map_or(heap > 0, |limit| (heap..needed).contains(&limit))
    {
        node.remarks
            .push(format!("Its memory has room for its heap of {heap} MiB."));
        node.memory_mib = Some(needed);
    }
}

/// Its names then stand for IPv6 addresses too.
pub fn turn_on_ipv6(node: &mut Node) {
    node.sysctls.entry(IPV6_SYSCTL.into()).or_insert("0".into());
}

pub fn set_cpus(node: &mut Node, value: &Value) -> Result<()> {
    let wanted = match value.text()?.trim() {
        "" => 0.0,
        text => text
            .parse::<f64>()
            .map_err(|_| value.wrong(format!("must be a number, not {:?}", value.masked())))?,
    };
    if wanted > 0.0 {
        let given = (1..MAX_VCPUS)
            .find(|&vcpus| f64::from(vcpus) >= wanted)
            .unwrap_or(MAX_VCPUS);
        if f64::from(given) != wanted {
            node.notes.push(value.note(format!(
                "of {wanted} becomes {given}, since vCPUs are whole; `dilation` changes their speed"
            )));
        }
        node.vcpus = Some(given);
    }
    Ok(())
}

pub fn add_sysctls(node: &mut Node, entries: &[Value]) -> Result<()> {
    for entry in entries {
        let (name, value) = (entry.key.trim(), entry.text()?.trim());
        match name.split(['.', '/']).collect::<Vec<_>>()[..] {
            // The scenario's own key refuses an interface that the node may lack.
            ["net", _, "conf" | "neigh", interface, _, ..]
                if !["all", "default", "lo", "eth0"].contains(&interface) =>
            {
                node.setup.push(format!(
                    "{BIN}/sysctl -w {} || true",
                    quote(&format!("{name}={value}"))
                ));
            }
            ["net" | "kernel" | "fs" | "vm" | "user", _, ..] => {
                node.sysctls.insert(name.into(), value.into());
            }
            _ => node
                .notes
                .push(entry.note("is not a sysctl, so it is left out")),
        }
    }
    Ok(())
}

/// A container starts with the host's setting, which Docker turns on. Routers in labs count on it.
pub fn forward_ipv4(node: &mut Node) {
    node.sysctls
        .entry("net.ipv4.ip_forward".into())
        .or_insert("1".into());
}
