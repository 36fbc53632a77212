//! `depends_on`, health checks and `restart`, which a scenario has no keys for.
//!
//! A node that others depend on opens a TCP port once it meets a condition, and keeps it open. The
//! `setup` of each of those waits for the port.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{EXEC, HEALTHCHECK};

use crate::container::networks::Attachment;
use crate::container::process;
use crate::draft::Node;
use crate::input::Input;
use crate::names::members;
use crate::place::{Place, Result};
use crate::shell::{BIN, EXIT_ON_CRASH};
use crate::text::Text;
use crate::words;
use crate::yaml::{Fields, Value};

/// Docker's defaults, in seconds.
const INTERVAL: f64 = 30.0;
const START_INTERVAL: f64 = 5.0;
const TIMEOUT: f64 = 30.0;
/// The seconds after each failure of a service that restarts. They end, so that one which never
/// works fails the run.
const RESTART_PAUSES: [u8; 6] = [1, 2, 4, 8, 16, 32];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Condition {
    Started,
    Healthy,
    Completed,
}

impl Condition {
    /// Above the ports that Linux gives to clients.
    fn port(self) -> u16 {
        match self {
            Self::Started => 61001,
            Self::Healthy => 61002,
            Self::Completed => 61003,
        }
    }

    fn phrase(self) -> &'static str {
        match self {
            Self::Started => "has started",
            Self::Healthy => "is healthy",
            Self::Completed => "has completed",
        }
    }

    /// A command that keeps the port open.
    fn announcement(self) -> String {
        format!("exec {BIN}/nc -ll -p {} -e {BIN}/true", self.port())
    }
}

pub struct Startup<'a> {
    service: &'a Value,
    command: String,
    restarts: usize,
    health_check: Option<&'a Value>,
    /// By the name of the service.
    needs: BTreeMap<&'a str, (Condition, &'a Place)>,
}

pub fn is_required(need: &Value) -> bool {
    need.get("required")
        .is_none_or(|required| required.flag().unwrap_or(true))
}

/// `command` is the command line of the service's main process.
pub fn read<'a>(
    node: &mut Node,
    service: &'a Value,
    fields: &mut Fields<'a>,
    command: String,
) -> Result<Startup<'a>> {
    let mut needs = BTreeMap::new();
    // A link is a dependency too. `wiring` has taken the key.
    for link in service.get("links").map_or(&[][..], Value::items) {
        let name = link.text()?.split(':').next().unwrap_or_default();
        needs.insert(name, (Condition::Started, &link.place));
    }
    for need in fields.take_entries("depends_on")? {
        let mut settings = Fields::with_prefix(Some(need), format!("depends_on.{}.", need.key))?;
        let condition = match settings.take_text("condition")? {
            None | Some("service_started") => Condition::Started,
            Some("service_healthy") => Condition::Healthy,
            Some("service_completed_successfully") => Condition::Completed,
            Some(other) => return Err(need.place.error(format!("the condition must be service_started, service_healthy or service_completed_successfully, not {other:?}"))),
        };
        settings.take("required");
        settings.accept("restart", &["false"]);
        node.notes.extend(settings.rest());
        needs.insert(need.key.as_str(), (condition, &need.place));
    }
    let restarts = fields
        .take("restart")
        .map_or(Ok(0), |policy| restarts(node, policy))?;
    Ok(Startup {
        service,
        command,
        restarts,
        health_check: fields.take("healthcheck"),
        needs,
    })
}

fn restarts(node: &mut Node, policy: &Value) -> Result<usize> {
    let most = RESTART_PAUSES.len();
    let text = policy.text()?.trim();
    match text.split_once(':').unwrap_or((text, "")) {
        ("no" | "false" | "never" | "none" | "", _) => return Ok(0),
        ("on-failure", limit)
            if let Ok(limit) = limit.trim().parse()
                && (1..=most).contains(&limit) =>
        {
            return Ok(limit);
        }
        ("on-failure" | "always" | "unless-stopped", _) => {}
        _ => {
            return Err(policy.wrong(format!(
                "must be no, always, on-failure or unless-stopped, not {text:?}"
            )));
        }
    }
    node.notes.push(policy.note(format!(
        "{text} becomes at most {most} restarts, each after a failure"
    )));
    Ok(most)
}

/// Writes each node's `services`, and the end of its `setup`. The slices are in one order.
pub fn write_scripts(
    nodes: &mut [Node],
    startups: Vec<Startup>,
    attachments: &[Vec<Attachment>],
    input: &Input,
) -> Result<()> {
    let positions: BTreeMap<&str, usize> = startups
        .iter()
        .map(|startup| startup.service.key.as_str())
        .zip(0..)
        .collect();
    refuse_circles(&startups)?;
    let mut awaited = vec![BTreeSet::new(); nodes.len()];
    for (index, startup) in startups.iter().enumerate() {
        for (name, &(condition, place)) in &startup.needs {
            let share_network = |&other: &usize| {
                attachments[other].iter().any(|theirs| {
                    attachments[index]
                        .iter()
                        .any(|own| own.network == theirs.network)
                })
            };
            let cause = match positions.get(name).copied() {
                None => "it does not start",
                Some(other) if !share_network(&other) => {
                    "they share no network; give this node a later `start`"
                }
                Some(other) => {
                    awaited[other].insert(condition);
                    let script = wait_for(&nodes[other], condition);
                    input.spend(0, script.len(), place)?;
                    nodes[index].setup.push(script);
                    continue;
                }
            };
            nodes[index]
                .notes
                .push(place.note(format!("the wait for {name} is left out: {cause}")));
        }
    }
    for ((node, startup), awaited) in nodes.iter_mut().zip(startups).zip(awaited) {
        let mut others = Vec::new();
        for &condition in &awaited {
            node.remarks.push(format!(
                "Once it {}, it opens port {} for the nodes that wait.",
                condition.phrase(),
                condition.port()
            ));
            match condition {
                Condition::Started => others.push(condition.announcement()),
                Condition::Healthy => others.push(format!(
                    "{}\n{}",
                    health_loop(node, startup.health_check)?,
                    condition.announcement()
                )),
                Condition::Completed => {}
            }
        }
        if let Some(check) = startup
            .health_check
            .filter(|_| !awaited.contains(&Condition::Healthy))
        {
            node.notes
                .push(check.note("is left out: no node waits for it"));
        }
        process::set_services(
            node,
            main_script(&startup, awaited.contains(&Condition::Completed)),
            others,
        );
    }
    Ok(())
}

fn refuse_circles(startups: &[Startup]) -> Result<()> {
    let mut waiting: BTreeMap<&str, &Startup> = startups
        .iter()
        .map(|startup| (startup.service.key.as_str(), startup))
        .collect();
    loop {
        let is_free =
            |startup: &Startup| !startup.needs.keys().any(|name| waiting.contains_key(name));
        let free: Vec<&str> = waiting
            .iter()
            .filter(|(_, startup)| is_free(startup))
            .map(|(&name, _)| name)
            .collect();
        if free.is_empty() {
            break;
        }
        for name in free {
            waiting.remove(name);
        }
    }
    match waiting.values().next() {
        Some(stuck) => Err(stuck
            .service
            .wrong("can never start, because depends_on goes round in a circle")),
        None => Ok(()),
    }
}

fn wait_for(node: &Node, condition: Condition) -> String {
    let port = condition.port();
    let wait = |host: &str| {
        format!("until {BIN}/nc -w 1 {host} {port} 2>/dev/null; do {BIN}/sleep 0.5; done")
    };
    let command = match node.count {
        1 => wait(&node.name),
        _ => format!(
            "for peer in {}; do\n    {}\ndone",
            members(&node.name, node.count).join(" "),
            wait("$peer")
        ),
    };
    format!(
        "# Wait until {} {}.\n{command}",
        node.name,
        condition.phrase()
    )
}

fn main_script(startup: &Startup, announces_success: bool) -> String {
    let command = &startup.command;
    let attempt = |on_success: &str| format!("(exec {command}) && {on_success}");
    let announcement = announces_success.then(|| Condition::Completed.announcement());
    let last_attempt = announcement
        .as_deref()
        .map_or_else(|| format!("exec {command}"), attempt);
    if startup.restarts == 0 {
        return last_attempt;
    }
    let pauses: String = RESTART_PAUSES[..startup.restarts]
        .iter()
        .map(|pause| format!(" {pause}"))
        .collect();
    let attempt = attempt(announcement.as_deref().unwrap_or("exit"));
    format!(
        "{EXIT_ON_CRASH}
for pause in{pauses}; do
    {attempt}
    exit_on_crash $?
    {BIN}/sleep $pause
done
{last_attempt}"
    )
}

/// A script that ends once the check has passed.
fn health_loop(node: &mut Node, check: Option<&Value>) -> Result<String> {
    let mut fields = Fields::with_prefix(check, "healthcheck.".into())?;
    let mut duration = |key| {
        fields
            .take(key)
            .map(seconds)
            .transpose()
            .map(|given| given.filter(|&seconds| seconds > 0.0))
    };
    let timeout = duration("timeout")?.unwrap_or(TIMEOUT).ceil();
    let interval = duration("interval")?.unwrap_or(INTERVAL);
    let start_interval = duration("start_interval")?.unwrap_or(START_INTERVAL);
    // Only the first success matters, so the shorter interval of the start period is kept.
    let pause = match duration("start_period")? {
        Some(_) => interval.min(start_interval),
        None => interval.min(INTERVAL),
    };
    if let Some(retries) = fields.take("retries") {
        node.notes.push(
            retries
                .place
                .note("healthcheck.retries is left out: the check is repeated until it passes"),
        );
    }
    let is_disabled = fields.take_flag("disable")?.unwrap_or(false);
    let test = fields
        .take("test")
        .map_or(Ok(Some(vec![HEALTHCHECK.into()])), test_command)?;
    node.notes.extend(fields.rest());
    let test = test.filter(|_| !is_disabled).unwrap_or_else(|| {
        node.notes.extend(
            check.map(|check| check.note("is turned off, so the node counts as healthy at once")),
        );
        vec!["true".into()]
    });
    let test = node.parameters.join(&test);
    Ok(format!(
        "until {BIN}/timeout -s KILL {timeout} {EXEC} {test}; do {BIN}/sleep {pause}; done"
    ))
}

/// The words of the command, or None if the test turns the check off.
fn test_command(test: &Value) -> Result<Option<Vec<Text>>> {
    let in_shell = |script: &Text| Some(vec!["/bin/sh".into(), "-c".into(), script.trim_end()]);
    if let Ok(script) = test.traced_text() {
        return Ok(in_shell(script));
    }
    match words::of_list(test)?.split_first() {
        None => Ok(Some(vec![HEALTHCHECK.into()])),
        Some((kind, _)) if kind.as_str() == "NONE" => Ok(None),
        Some((kind, words @ [_, ..])) if kind.as_str() == "CMD" => Ok(Some(words.to_vec())),
        Some((kind, words @ [_, ..])) if kind.as_str() == "CMD-SHELL" => {
            Ok(in_shell(&Text::join(words, " ")))
        }
        Some(_) => Err(test.wrong(
            "must be text, or a list that starts with CMD, CMD-SHELL or NONE and has a command",
        )),
    }
}

/// A duration such as `1m30s`, to a millisecond.
fn seconds(value: &Value) -> Result<f64> {
    let text = value.text()?.trim();
    let wrong = || {
        value.wrong(format!(
            "must be a duration such as 10s or 1m30s, not {:?}",
            value.masked()
        ))
    };
    let is_digit = |c: char| c.is_ascii_digit() || c == '.';
    let (mut rest, mut total) = (if text == "0" { "" } else { text }, 0.0);
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|c| !is_digit(c)).ok_or_else(wrong)?);
        let (unit, after) = after.split_at(after.find(is_digit).unwrap_or(after.len()));
        let scale = match unit {
            "h" => 3600.0,
            "m" => 60.0,
            "s" => 1.0,
            "ms" => 1e-3,
            "us" | "µs" => 1e-6,
            "ns" => 1e-9,
            _ => return Err(wrong()),
        };
        total += number.parse::<f64>().map_err(|_| wrong())? * scale;
        rest = after;
    }
    Ok((f64::min(total, 1e6) * 1e3).round() / 1e3)
}
