//! Output which shows that a certificate or a token was refused for the node's date.

use memchr::memmem;
use vtsim_plan::{NodeId, Plan};
use vtsim_scenario::format_date;

use super::wording::about;

/// As OpenSSL and Go, rustls, and Java put it, in lower case.
const SIGNS: [&str; 4] = [
    "not yet valid",
    "not valid yet",
    "notvalidyet",
    "notyetvalid",
];

/// The first node that has written one.
#[derive(Default)]
pub struct Dates(Option<NodeId>);

impl Dates {
    pub fn add(&mut self, node: NodeId, output: &[u8]) {
        let output = output.to_ascii_lowercase();
        if (SIGNS.iter()).any(|sign| memmem::find(&output, sign.as_bytes()).is_some()) {
            self.0 = Some(self.0.map_or(node, |first| first.min(node)));
        }
    }

    pub fn hint(&self, plan: &Plan) -> Option<String> {
        let text = format!(
            "it printed \"not yet valid\", and the run's date is {}; write start_date = \"now\"",
            format_date(plan.start_date)
        );
        let node = self.0.filter(|_| !plan.starts_now)?;
        Some(about(plan.node(node), &text))
    }
}
