//! What the rig costs.

use std::time::Instant;

use anyhow::Result;
use nix::sys::resource::{UsageWho, getrusage};

use crate::Figures;
use crate::run::Run;

pub fn example() -> Result<Figures> {
    let began = Instant::now();
    let run = Run::passing(include_str!("../../examples/ping.toml"), &[])?;
    let wall_s = began.elapsed().as_secs_f64();
    let peak_mib = getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() as f64 / 1024.0;
    Ok(vec![
        ("wall_s".into(), wall_s),
        ("boot_s".into(), run.number("/wall_s/boot")?),
        ("peak_mib".into(), peak_mib),
        ("wall_over_40_s_budget".into(), wall_s / 40.0),
        ("peak_over_1_gib_budget".into(), peak_mib / 1024.0),
    ])
}
