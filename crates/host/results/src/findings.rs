//! What failed a run, and what shaped it without failing it.

use std::fmt;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};
use vtsim_plan::VirtualTime;
use vtsim_protocol::daemon::Script;

use crate::assertions::AssertionKind;
use crate::files::word;

/// One reason why a run failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    #[serde(rename = "cause")]
    pub cause_text: String,
    #[serde(rename = "kind", default)]
    pub cause: Cause,
    pub node: String,
    pub time_ns: u64,
    /// All that is known of it.
    pub text: String,
}

/// What failures that are alike have in common. It has no time, and a group in place of a node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Assertion {
        kind: AssertionKind,
        name: String,
    },
    UnreadableAssertion {
        group: String,
    },
    /// Services count from 1.
    ServiceEnded {
        group: String,
        service: u16,
        status: u8,
    },
    Halted {
        group: String,
    },
    ScriptEnded {
        group: String,
        script: Script,
        status: u8,
        expected: u8,
    },
    CrashedInScript {
        group: String,
        script: Script,
    },
    UnfinishedScript {
        group: String,
        script: Script,
    },
    /// The folder has only its text.
    #[default]
    Unrecorded,
}

/// `text` is a whole line, as it is printed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Warning {
    pub kind: WarningKind,
    pub text: String,
}

/// What warnings that are alike have in common, whatever their runs' times and counts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WarningKind {
    /// About how the scenario was read. Notes count from 1, and so do services.
    Input {
        note: usize,
    },
    Memory {
        group: String,
    },
    ServiceEnded {
        group: String,
        service: u16,
        status: u8,
    },
    ServiceKilled {
        group: String,
        service: u16,
    },
    Core {
        group: String,
    },
    /// A script has said it, with `vt-warn`.
    Said {
        group: String,
    },
    NoPath {
        from: String,
        to: String,
    },
    UnreachedEvents,
    UnreachedStart {
        group: String,
    },
    Date,
    UnusableLines {
        group: String,
    },
    Halted {
        group: String,
    },
    OutputLost {
        group: String,
    },
    Lag,
    IdleQdisc {
        group: String,
    },
    StockDriver {
        group: String,
    },
    SlowCpu {
        group: String,
    },
    FoundWithOther,
    /// It counts those of one kind that are not shown.
    More,
}

impl Failure {
    /// `text` says what happened to the node.
    pub fn new(cause: Cause, node: &str, at: VirtualTime, text: &str) -> Self {
        Self {
            cause_text: cause.to_string(),
            cause,
            node: node.into(),
            time_ns: at.as_nanos(),
            text: format!("{node}: {text}"),
        }
    }
}

impl WarningKind {
    pub fn about(self, node: &str, text: &str) -> Warning {
        Warning {
            kind: self,
            text: format!("{node}: warning: {text}"),
        }
    }

    pub fn with(self, text: &str) -> Warning {
        Warning {
            kind: self,
            text: format!("warning: {text}"),
        }
    }
}

pub fn how_it_ended(status: u8) -> String {
    match Signal::try_from(i32::from(status) - 128) {
        Ok(signal) => format!("was killed by {signal} (status {status})"),
        Err(_) => format!("exited with {status}"),
    }
}

impl Cause {
    /// What happened, without the group.
    pub fn what(&self) -> String {
        self.parts().1
    }

    fn parts(&self) -> (Option<&String>, String) {
        let (group, what) = match self {
            Self::Assertion { kind, name } => return (None, format!("{kind} {name:?} failed")),
            Self::Unrecorded => return (None, String::new()),
            Self::UnreadableAssertion { group } => (group, "an assertion could not be read".into()),
            Self::ServiceEnded {
                group,
                service,
                status,
            } => (
                group,
                format!("service {service} {}", how_it_ended(*status)),
            ),
            Self::Halted { group } => (group, "halted".into()),
            Self::ScriptEnded {
                group,
                script,
                status,
                expected,
            } => (
                group,
                format!("{} exited with {status}, not {expected}", word(script)),
            ),
            Self::CrashedInScript { group, script } => (
                group,
                format!("was crashed before its {} ended", word(script)),
            ),
            Self::UnfinishedScript { group, script } => (
                group,
                format!("{} was still going at the scenario's stop", word(script)),
            ),
        };
        (Some(group), what)
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parts() {
            (Some(group), what) => write!(f, "{group}: {what}"),
            (None, what) => f.write_str(&what),
        }
    }
}
