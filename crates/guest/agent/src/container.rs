//! Gives a node with a container image what the image expects of Docker.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use vtsim_plan::{Container, ENTRYPOINT, FALLBACK_PROGRAM_DIR, HEALTHCHECK, Node};

const HOSTNAME: &str = "/etc/hostname";

pub fn prepare(node: &Node, container: &Container) -> Result<()> {
    fs::write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")?;
    fs::remove_file(HOSTNAME).ok();
    fs::write(HOSTNAME, format!("{}\n", node.name))?;

    let execute = executor(&node.env);
    let (entrypoint, command) = (quoted(&container.entrypoint), quoted(&container.command));
    write_script(
        ENTRYPOINT,
        &format!("[ $# -gt 0 ] || set -- {command}\n{execute} {entrypoint} \"$@\""),
    )?;
    match &container.healthcheck[..] {
        [] => write_script(HEALTHCHECK, "exit 0"),
        words => write_script(HEALTHCHECK, &format!("{execute} {}", quoted(words))),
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
