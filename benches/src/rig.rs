//! What the rig costs.

use std::time::Instant;

use anyhow::Result;
use nix::sys::resource::{UsageWho, getrusage};

use crate::Figures;
use crate::median::median;
use crate::run::Run;

/// Of the largest rig so far.
pub fn peak_mib() -> Result<f64> {
    Ok(getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() as f64 / 1024.0)
}

pub fn example() -> Result<Figures> {
    let began = Instant::now();
    let run = Run::from_cold(include_str!("../../examples/ping.toml"))?;
    let wall_s = began.elapsed().as_secs_f64();
    let peak_mib = peak_mib()?;
    Ok(vec![
        ("wall_s".into(), wall_s),
        ("boot_s".into(), run.number("/wall_s/boot")?),
        ("peak_mib".into(), peak_mib),
    ])
}

pub const IDLE_HOUR: &str = "stop = '2h'\n[[node]]\nname = 'n'\ncount = 3\nrun = 'sleep 3600'";

pub fn leaps() -> Result<Figures> {
    let run = Run::from_cold(IDLE_HOUR)?;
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
        figures.push((
            format!("speedup_with_{cpus}_cpus"),
            exact.number("/wall_s/run")? / fast.number("/wall_s/run")?,
        ));
    }
    Ok(figures)
}

/// TimeKeeper's error is a mean, and includes its guests' own time, as `whole_error` does. That time
/// is what a round trip over a plain link of 1 ms takes beyond 2 ms, and `error` is the rest.
pub fn timekeeper() -> Result<Figures> {
    let mut figures = Figures::new();
    for dilation in [1, 10, 100] {
        let scenario =
            include_str!("../timekeeper.toml").replace("DILATION", &dilation.to_string());
        let times = Run::passing(&scenario, &[])?
            .rows("client", "stdout")?
            .concat();
        let median_us = |times: &[u64]| median(times.iter().map(|&time| time as f64 / 1e3));
        let (plain, measured) = times.split_at(times.len() / 2);
        let stack_us = median_us(plain) - 2000.0;
        let mean_us = measured.iter().sum::<u64>() as f64 / measured.len() as f64 / 1e3;
        figures.push((format!("whole_error_us_at_{dilation}"), mean_us - 634.0));
        figures.push((format!("stack_us_at_{dilation}"), stack_us));
        figures.push((
            format!("error_us_at_{dilation}"),
            median_us(measured) - stack_us - 634.0,
        ));
    }
    Ok(figures)
}
