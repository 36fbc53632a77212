//! Gives a node with a container image what the image expects of Docker.
//!
//! | module | has |
//! |---|---|
//! | `process`, `stopping` | The namespaces in which the entry point is process 1. |
//! | `name_server`, `names` | The name server, and its answers. |

pub mod name_server;
mod names;
pub mod process;
pub mod stopping;

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use anyhow::Result;
use vtsim_plan::{
    ALIASES, CONTAINER, Container, ENTRYPOINT, EXEC, FALLBACK_PROGRAM_DIR, HEALTHCHECK, INIT, Node,
};
use vtsim_protocol::modules::MODPROBE;

use crate::hosts::HOSTNAME;
use crate::services::CGROUP_ROOT;

/// The names under which the agent is [`process::main`].
pub const COMMANDS: [&str; 3] = [CONTAINER, EXEC, INIT];
/// Runtimes size their heaps and their pools of threads by the files of these.
const CONTROLLERS: [&str; 4] = ["cpu", "cpuset", "memory", "pids"];

/// Whether this node has been prepared for one.
pub fn is_present() -> bool {
    Path::new(FALLBACK_PROGRAM_DIR).join(CONTAINER).exists()
}

pub fn prepare(node: &Node, container: &Container, aliases: &str) -> Result<()> {
    fs::write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")?;
    fs::remove_file(HOSTNAME).ok();
    fs::write(HOSTNAME, format!("{}\n", node.name))?;
    fs::write(ALIASES, aliases)?;
    for controller in CONTROLLERS {
        // A user's kernel may lack it.
        let switches = format!("{CGROUP_ROOT}/cgroup.subtree_control");
        fs::write(switches, format!("+{controller}")).ok();
    }
    fs::set_permissions(MODPROBE, Permissions::from_mode(0o4755))?;
    for name in COMMANDS {
        symlink(MODPROBE, format!("{FALLBACK_PROGRAM_DIR}/{name}"))?;
    }

    let execute = executor(&node.env);
    let (entrypoint, command) = (quoted(&container.entrypoint), quoted(&container.command));
    write_script(
        ENTRYPOINT,
        &format!(
            "[ $# -gt 0 ] || set -- {command}\n{execute} {FALLBACK_PROGRAM_DIR}/{CONTAINER} {entrypoint} \"$@\""
        ),
    )?;
    match &container.healthcheck[..] {
        [] => write_script(HEALTHCHECK, "exit 0"),
        words => write_script(
            HEALTHCHECK,
            &format!("{execute} {FALLBACK_PROGRAM_DIR}/{EXEC} {}", quoted(words)),
        ),
    }
}

/// Some shells drop variables such as `discovery.type`, so those are set again.
fn executor(env: &BTreeMap<String, String>) -> String {
    let is_plain = |name: &str| {
        !name.starts_with(|first: char| first.is_ascii_digit())
            && name
                .chars()
                .all(|it| it.is_ascii_alphanumeric() || it == '_')
    };
    let odd = env.iter().filter(|(name, _)| !is_plain(name));
    let odd: Vec<_> = odd.map(|(name, value)| format!("{name}={value}")).collect();
    match odd.is_empty() {
        true => "exec".into(),
        false => format!("exec {FALLBACK_PROGRAM_DIR}/env -- {}", quoted(&odd)),
    }
}

fn quoted(words: &[String]) -> String {
    let quote = |word: &String| format!("'{}'", word.replace('\'', r"'\''"));
    words.iter().map(quote).collect::<Vec<_>>().join(" ")
}

fn write_script(name: &str, text: &str) -> Result<()> {
    let path = format!("{FALLBACK_PROGRAM_DIR}/{name}");
    fs::write(&path, format!("#!{FALLBACK_PROGRAM_DIR}/sh\n{text}\n"))?;
    Ok(fs::set_permissions(path, Permissions::from_mode(0o755))?)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_shell_reads_quoted_words_back_unchanged() {
        let words = ["it's", "", "a  b", "$HOME `x` \\ \"*\"\n"].map(String::from);
        let script = format!("printf '%s|' {}", quoted(&words));
        let output = Command::new("sh").args(["-c", &script]).output().unwrap();
        assert_eq!(output.stdout, format!("{}|", words.join("|")).as_bytes());
    }

    #[test]
    fn only_variables_that_a_shell_may_drop_are_set_again() {
        let of = |names: &[&str]| {
            executor(
                &names
                    .iter()
                    .map(|&name| (name.into(), "x".into()))
                    .collect(),
            )
        };
        assert_eq!(of(&["PATH", "_a1"]), "exec");
        assert_eq!(
            of(&["1st", "PATH", "a.b"]),
            format!("exec {FALLBACK_PROGRAM_DIR}/env -- '1st=x' 'a.b=x'")
        );
    }
}
