//! Saturating UDP over the radio channel, against ns-3's Wi-Fi in `ns3/contention.cc`.
//!
//! Neither side has guests, so the gap is that between the two models of the channel.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use vtsim_netmodel::Model;
use vtsim_plan::{Span, Vertex, VirtualTime};

use crate::results::Results;
use crate::run::beside;

/// These two are as in `ns3/contention.cc`. A flow's frames are full ones, which have this payload.
const RANGE_METRES: u32 = 250;
const PAYLOAD_BITS: f64 = 1472.0 * 8.0;

/// Each has its senders, and their distance from the receiver between them.
const LAYOUTS: [(&str, usize, i32); 3] = [("one", 1, 10), ("open", 2, 10), ("hidden", 2, 200)];

struct Case {
    megabits: u32,
    senders: usize,
    metres: i32,
    seconds: u64,
}

impl Case {
    /// These two return the Mbit/s of payload that reach the receiver.
    fn in_vtsim(&self) -> Result<f64> {
        let rate = format!("'{}Mbit'", self.megabits);
        let mut text = format!(
            "[wireless]\nrange = {RANGE_METRES}\nbandwidth = {rate}\n\
             [[node]]\nname = 'receiver'\nposition = [0, 0]\n"
        );
        for (number, x) in (1..=self.senders).zip([-self.metres, self.metres]) {
            writeln!(
                text,
                "[[node]]\nname = 'n{number}'\nposition = [{x}, 0]\n\
                 [[flow]]\nfrom = 'n{number}'\nto = 'receiver'\nrate = {rate}"
            )?;
        }
        let scenario = vtsim_scenario::parse(&text, Path::new("radios.toml"))?;
        let mut model = Model::new(&scenario.network, scenario.seed);
        let end = VirtualTime::ZERO + Span::from_secs(self.seconds);
        while model.poll(end).is_some() {}
        let frames: u64 = model
            .take_samples()
            .iter()
            .filter(|sample| sample.usage.ends[1] == Some(Vertex(0)))
            .map(|sample| sample.usage.frames)
            .sum();
        Ok(frames as f64 * PAYLOAD_BITS / self.seconds as f64 / 1e6)
    }

    fn in_ns3(&self, program: &Path) -> Result<f64> {
        let output = Command::new(program)
            .arg(format!("--megabits={}", self.megabits))
            .arg(format!("--senders={}", self.senders))
            .arg(format!("--metres={}", self.metres))
            .arg(format!("--seconds={}", self.seconds))
            .output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "ns-3 failed: {errors}");
        Ok(String::from_utf8(output.stdout)?.trim().parse()?)
    }
}

fn build_reference() -> Result<PathBuf> {
    let target = beside("..")?.canonicalize()?;
    let program = target.join("ns3/contention");
    let status = Command::new("make")
        .args(["-s", "-C", concat!(env!("CARGO_MANIFEST_DIR"), "/../ns3")])
        .arg(&program)
        .env("CARGO_TARGET_DIR", target)
        .status()
        .context("cannot run make")?;
    ensure!(status.success(), "cannot build {}", program.display());
    Ok(program)
}

pub fn all(quick: bool) -> Result<Results> {
    let (reference, mut results) = (build_reference()?, Results::default());
    for megabits in [11, 54] {
        for (layout, senders, metres) in LAYOUTS {
            let case = Case {
                megabits,
                senders,
                metres,
                seconds: if quick { 1 } else { 60 },
            };
            let (ours, theirs) = (case.in_vtsim()?, case.in_ns3(&reference)?);
            let row = format!("{layout}_{megabits}");
            results.cell(&row, "vtsim_mbit", ours);
            results.cell(&row, "ns3_mbit", theirs);
            results.cell(&row, "gap_percent", 100.0 * (ours / theirs - 1.0));
        }
    }
    Ok(results)
}
