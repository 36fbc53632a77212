//! Reads a scenario file into a [`Plan`], or says where and why it is wrong.

mod document;
mod error;
mod events;
mod network;
mod nodes;
mod scheduler;
mod text;
mod units;

use std::path::Path;

use vtsim_plan::{Plan, Span, VirtualTime};

use document::{Table, Value};
use error::Mistake;
pub use error::ScenarioError;
pub use units::{parse_dilation, parse_duration};

const DEFAULT_STOP: Span = Span::from_secs(3600);
/// 2000-01-01T00:00:00Z.
const DEFAULT_START_DATE: Span = Span::from_secs(946_684_800);

pub fn load(path: &Path) -> Result<Plan, ScenarioError> {
    let text = text::read(path).map_err(|cause| ScenarioError::in_file(path, cause))?;
    let folder = path.parent().unwrap_or(Path::new(""));
    parse(&text, folder).map_err(|mistake| mistake.locate(path, &text))
}

fn parse(text: &str, folder: &Path) -> Result<Plan, Mistake> {
    let document = document::parse(text)?;
    let top = Table::top(&document);
    top.allow(
        &[
            "stop",
            "seed",
            "start_date",
            "network",
            "scheduler",
            "node",
            "link",
            "event",
        ],
        &["switch", "flow", "topology", "wireless", "portal"],
    )?;
    let stop = VirtualTime::ZERO + top.read("stop", positive_duration)?.unwrap_or(DEFAULT_STOP);
    let roster = nodes::read(&top, folder, stop)?;
    let (network, arp) = network::read(&top, &roster)?;
    let (policy, tick) = scheduler::read(&top, &network)?;
    Ok(Plan {
        events: events::read(&top, &roster, stop)?,
        policy,
        tick,
        seed: top
            .read("seed", |seed| seed.integer(0..=u64::MAX))?
            .unwrap_or(1),
        stop,
        start_date: top
            .read("start_date", Value::date)?
            .unwrap_or(DEFAULT_START_DATE),
        arp,
        nodes: roster.nodes,
        images: roster.images,
        network,
    })
}

fn positive_duration(value: Value) -> Result<Span, Mistake> {
    match value.duration()? {
        Span::ZERO => Err(value.wrong("must be more than 0")),
        span => Ok(span),
    }
}
