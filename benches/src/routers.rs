//! What routers cost: the memory of many, a frame's time beside idle interfaces, and a full kernel's boot.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::jobs::pair;
use crate::median;
use crate::results::Results;
use crate::rig::peak_mib;
use crate::run::{FROM_COLD, Run, beside};

const IDLE_INTERFACES: u32 = 31;

/// Each router has four neighbours, and pings the one that is furthest away.
fn torus(side: u32) -> String {
    let (count, half) = (side * side, side / 2);
    let link = |router: u32| {
        let (east, south) = (
            router / side * side + (router + 1) % side,
            (router + side) % count,
        );
        let [router, east, south] = [router, east, south].map(|index| index + 1);
        format!(
            "[[link]]\nbetween = ['r{router}:east', 'r{east}:west']\n\
             [[link]]\nbetween = ['r{router}:south', 'r{south}:north']\n"
        )
    };
    let far = format!("r$(((VT_INDEX - 1 + {half} * {side} + {half}) % {count} + 1))");
    let links: String = (0..count).map(link).collect();
    format!(
        "[network]\nrouting = 'static'\n[[node]]\nname = 'r'\ncount = {count}\n\
         run = 'ping -4 -q -c 2 {far} && ping -6 -q -c 2 {far}'\n{links}"
    )
}

/// Both nodes have so many idle interfaces beside the one that the round trips take.
fn frame_ms(idle: u32, trips: u32) -> Result<f64> {
    let probe = "vtsim-probe round-trips a-eth0";
    let command = format!("{probe} 9 >/dev/null; echo begin; {probe} {trips} >/dev/null; echo end");
    let link = |number| format!("\n[[link]]\nbetween = ['a:eth{number}', 'b:eth{number}']");
    let links: String = (0..=idle).map(link).collect();
    let run = Run::passing(
        &(pair("routing = 'static'", "vtsim-probe echo", &command) + &links),
        &[],
    )?;
    Ok(run.lines.begin_to_end()? * 500.0 / f64::from(trips))
}

/// The first boot of so many nodes with these keys.
fn boot_s(vtctl: &Path, nodes: u32, keys: &str) -> Result<f64> {
    let scenario = format!("[[node]]\nname = 'n'\ncount = {nodes}\nrun = ':'\n{keys}");
    Run::by(vtctl, &scenario, &[], FROM_COLD)?.number("/wall_s/boot")
}

fn boots(results: &mut Results, runs: usize, against: Option<&Path>) -> Result<()> {
    let ours = beside("vtctl")?;
    if let Some(other) = against {
        // Each ratio is close to 1, so it takes more runs to tell.
        results.compare("boot_of_10_nodes_s", 2 * runs - 1, || {
            Ok([boot_s(&ours, 10, "")?, boot_s(other, 10, "")?])
        })?;
    }
    results.compare("boot_of_2_with_debians_s", runs, || {
        Ok([
            boot_s(&ours, 2, "kernel = 'debian'")?,
            boot_s(&ours, 2, "")?,
        ])
    })?;
    Ok(())
}

pub fn all(quick: bool, against: Option<&Path>) -> Result<Results> {
    let (side, trips) = if quick { (3, 2000) } else { (8, 32_000) };
    let mut results = Results::default();
    let run = Run::from_cold(&torus(side))?;
    ensure!(
        run.number("/frames/sent")? == run.number("/frames/delivered")?,
        "frames were lost"
    );
    let row = format!("memory_of_{}_routers_gib", side * side);
    results.compare(&row, 1, || Ok([peak_mib()? / 1024.0, 8.0]))?;
    results.single("their_boot_s", run.number("/wall_s/boot")?);
    results.single("their_run_s", run.number("/wall_s/run")?);

    let row = format!("frame_beside_{IDLE_INTERFACES}_idle_ms");
    let ratio = results.compare(&row, median::runs(quick), || {
        Ok([frame_ms(IDLE_INTERFACES, trips)?, frame_ms(0, trips)?])
    })?;
    results.single(
        "percent_for_each_idle",
        100.0 * (ratio - 1.0) / f64::from(IDLE_INTERFACES),
    );
    boots(&mut results, median::runs(quick), against)?;
    Ok(results)
}
