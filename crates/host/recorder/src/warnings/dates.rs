//! Output which shows that a certificate or a token was refused for the node's date.

use memchr::memmem;
use vtsim_plan::{NodeId, Scenario};
use vtsim_results::{Warning, WarningKind};
use vtsim_scenario::format_date;

/// As OpenSSL and Go, rustls, and Java put it, in lower case.
const SIGNS: [&str; 4] = [
    "not yet valid",
    "not valid yet",
    "notvalidyet",
    "notyetvalid",
];

/// The first node that has written one.
#[derive(Clone, Default)]
pub struct Dates(Option<NodeId>);

impl Dates {
    pub fn add(&mut self, node: NodeId, output: &[u8]) {
        let output = output.to_ascii_lowercase();
        if (SIGNS.iter()).any(|sign| memmem::find(&output, sign.as_bytes()).is_some()) {
            self.0 = Some(self.0.map_or(node, |first| first.min(node)));
        }
    }

    pub fn hint(&self, scenario: &Scenario) -> Option<Warning> {
        let text = format!(
            "it printed \"not yet valid\", and the run's date is {}; write start_date = \"now\"",
            format_date(scenario.start_date)
        );
        let node = self.0.filter(|_| !scenario.starts_now)?;
        Some(WarningKind::Date.about(&scenario.node(node).name, &text))
    }
}
