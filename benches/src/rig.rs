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

pub fn leaps() -> Result<Figures> {
    let run = Run::passing(
        "stop = '2h'\n[[node]]\nname = 'n'\ncount = 3\nrun = 'sleep 3600'",
        &[],
    )?;
    let (virtual_s, run_s) = (run.number("/virtual_ns")? / 1e9, run.number("/wall_s/run")?);
    Ok(vec![
        ("run_s".into(), run_s),
        ("times_real_time".into(), virtual_s / run_s),
        (
            "times_real_time_with_boot".into(),
            virtual_s / (run_s + run.number("/wall_s/boot")?),
        ),
    ])
}

pub fn fast() -> Result<Figures> {
    let scenario = "[network]\nlatency = '25ms'\n[scheduler]\ntick = '10ms'\n\
        [[node]]\nname = 'n'\ncount = 2\nprograms = [PROBE]\nrun = 'vtsim-probe spin 10000'";
    let exact = Run::passing(scenario, &[])?;
    let mut figures = vec![("exact_run_s".into(), exact.number("/wall_s/run")?)];
    for cpus in ["1", "2"] {
        let fast = Run::passing(scenario, &["--rig", "fast", "--cpus", cpus])?;
        for part in ["boot", "run"] {
            let pointer = format!("/wall_s/{part}");
            figures.push((
                format!("{part}_speedup_with_{cpus}_cpus"),
                exact.number(&pointer)? / fast.number(&pointer)?,
            ));
        }
    }
    Ok(figures)
}

/// The guests' own time is what a round trip over a plain link of 1 ms takes beyond 2 ms.
pub fn timekeeper() -> Result<Figures> {
    let mut figures = Figures::new();
    for dilation in [1, 10, 100] {
        let scenario =
            include_str!("../timekeeper.toml").replace("DILATION", &dilation.to_string());
        let output = Run::passing(&scenario, &[])?.file("nodes/client/stdout")?;
        let times = output
            .lines()
            .map(str::parse)
            .collect::<Result<Vec<f64>, _>>()?;
        let median_us = |times: &[f64]| {
            let mut times = times.to_vec();
            times.sort_by(f64::total_cmp);
            times[times.len() / 2] / 1e3
        };
        let (plain, measured) = times.split_at(times.len() / 2);
        let stack_us = median_us(plain) - 2000.0;
        figures.push((format!("stack_us_at_{dilation}"), stack_us));
        figures.push((
            format!("error_us_at_{dilation}"),
            median_us(measured) - stack_us - 634.0,
        ));
    }
    Ok(figures)
}
