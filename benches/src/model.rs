//! What the network model costs, with no rig around it.

use std::fmt::Write;
use std::fs;
use std::time::Instant;

use anyhow::Result;
use nix::sys::resource::{UsageWho, getrusage};
use vtsim_netmodel::{Frame, FrameId, Headers, Model};
use vtsim_plan::{InterfaceId, Scenario, Span, VirtualTime};

use crate::{Figures, median};

const SWITCHES: u32 = 1000;
const NODES: u16 = 64;
const FRAMES: u64 = 200_000;

/// A ring with chords, so that paths have about ten hops, and some links are overloaded.
fn load() -> Result<Scenario> {
    let folder = tempfile::tempdir()?;
    let mut graph = String::from("graph [\n");
    for id in 0..SWITCHES {
        writeln!(graph, "node [ id {id} label \"s{id}\" ]")?;
        for step in [1, 31] {
            let (target, latency) = ((id + step) % SWITCHES, 100 + id * step % 97);
            writeln!(
                graph,
                "edge [ source {id} target {target} latency \"{latency} us\" ]"
            )?;
        }
    }
    let mut scenario = String::from(
        "[network]\nbandwidth = '200Mbit'\nqueue = 50\nloss = '0.01%'\n[topology]\nfile = 'ring.gml'\n",
    );
    for node in 0..u32::from(NODES) {
        writeln!(
            scenario,
            "[[node]]\nname = 'n{node}'\nattach = {}",
            node * 157 % SWITCHES
        )?;
    }
    fs::write(folder.path().join("ring.gml"), graph + "]")?;
    fs::write(folder.path().join("ring.toml"), scenario)?;
    Ok(vtsim_scenario::load(&folder.path().join("ring.toml"))?)
}

/// Works the model as the daemon does. Returns the hops.
fn send(model: &mut Model, numbers: std::ops::Range<u64>) -> Result<u64> {
    let mut hops = 0;
    for number in numbers {
        let now = VirtualTime::ZERO + Span::from_micros(5 * number);
        let node = |scatter: u64| u16::try_from(scatter % u64::from(NODES)).map(InterfaceId);
        let (from, to) = (node(number)?, node(number + 1 + number / 64 % 63)?);
        model.submit(
            Frame {
                id: FrameId(number),
                from,
                to,
                bytes: 1514,
                is_broadcast: false,
                headers: Headers::default(),
            },
            now,
        );
        while model.poll(now).is_some() {}
        model.next_due(to);
        hops += model
            .take_samples()
            .iter()
            .map(|sample| sample.usage.frames)
            .sum::<u64>();
    }
    Ok(hops)
}

fn prepare() -> Result<Model> {
    let plan = load()?;
    let mut model = Model::new(&plan.network, plan.seed);
    for node in 0..NODES {
        model.lookahead(InterfaceId(node));
    }
    Ok(model)
}

pub fn all(quick: bool) -> Result<Figures> {
    let peak_kib = || getrusage(UsageWho::RUSAGE_SELF).map(|usage| usage.max_rss() as f64);
    // A process's peak never falls, so memory comes first.
    let mut model = prepare()?;
    send(&mut model, 0..FRAMES)?;
    let early_kib = peak_kib()?;
    send(&mut model, FRAMES..10 * FRAMES)?;
    let growth = peak_kib()? / early_kib;

    let [hops_per_s, load_s] = median::of(median::runs(quick), || {
        let began = Instant::now();
        let mut model = prepare()?;
        let load_s = began.elapsed().as_secs_f64();
        send(&mut model, 0..FRAMES)?;
        let began = Instant::now();
        let hops = send(&mut model, FRAMES..10 * FRAMES)?;
        Ok([hops as f64 / began.elapsed().as_secs_f64(), load_s])
    })?;
    Ok(vec![
        ("million_hops_per_s".into(), hops_per_s / 1e6),
        ("load_1000_switches_s".into(), load_s),
        ("memory_at_10x_length".into(), growth),
    ])
}
