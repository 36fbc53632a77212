//! What a run's summary and a search say of assertions.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::files::word;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AssertionKind {
    Always,
    /// It fails whenever it is reached.
    Unreachable,
    Sometimes,
    /// It holds whenever it is reached.
    Reachable,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Assertion {
    pub name: String,
    pub kind: AssertionKind,
    /// How often it was reported, and how often of those it held.
    pub count: u64,
    pub held: u64,
    /// Only for the kinds that can fail a run.
    pub first_failure: Option<Occurrence>,
    pub first_held: Option<Occurrence>,
    /// Whether an SDK has declared it as an `always` that some run must reach.
    #[serde(default)]
    pub must_be_reached: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Occurrence {
    pub time_ns: u64,
    pub node: String,
    /// What the program added, as text.
    pub details: Option<String>,
}

impl AssertionKind {
    pub fn can_fail(self) -> bool {
        matches!(self, Self::Always | Self::Unreachable)
    }
}

impl fmt::Display for AssertionKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&word(self))
    }
}

impl Assertion {
    pub fn new(kind: AssertionKind, name: String) -> Self {
        Self {
            name,
            kind,
            count: 0,
            held: 0,
            first_failure: None,
            first_held: None,
            must_be_reached: false,
        }
    }

    pub fn has_failed(&self) -> bool {
        self.kind.can_fail() && self.held < self.count
    }

    /// Whether it is one that should have held at least once, and did not.
    pub fn never_held(&self) -> bool {
        match self.kind.can_fail() {
            true => self.must_be_reached && self.count == 0,
            false => self.held == 0,
        }
    }

    /// Sorts those that have failed first, and then those that never held.
    pub fn attention_order(&self) -> impl Ord + use<> {
        (!self.has_failed(), !self.never_held())
    }

    pub fn title(&self) -> String {
        format!("{} {:?}", self.kind, self.name)
    }

    /// How it fared, in a few words.
    pub fn verdict(&self) -> String {
        let (count, held) = (self.count, self.held);
        let checks = format!("{count} check{}", if count == 1 { "" } else { "s" });
        match self.kind {
            _ if self.has_failed() => format!("failed in {} of {checks}", count - held),
            AssertionKind::Sometimes if held == 0 => format!("never held in {checks}"),
            _ if count == 0 => "never reached".into(),
            _ => format!("held in {held} of {checks}"),
        }
    }
}
