//! The NSX paper's triangle, with programs that sleep while they wait, that poll as MPI does, and
//! that also work between two messages.

use anyhow::{Result, bail};

use crate::results::Results;
use crate::run::{Run, SCHEDULERS, two_at_a_time};

struct Case {
    name: &'static str,
    polls: bool,
    latency_us: u32,
    /// Between A's two messages. Under one latency, so that the direct one is still first.
    work_us: u32,
    rounds: u32,
}

/// A polling round on Xen's schedulers takes whole time slices, so there are fewer.
const CASES: [Case; 3] = [
    Case {
        name: "sleeping",
        polls: false,
        latency_us: 100,
        work_us: 0,
        rounds: 1000,
    },
    Case {
        name: "polling",
        polls: true,
        latency_us: 100,
        work_us: 0,
        rounds: 200,
    },
    Case {
        name: "working",
        polls: true,
        latency_us: 5000,
        work_us: 4000,
        rounds: 200,
    },
];

fn percent_out_of_order(scheduler: &str, vcpus: u32, case: &Case, rounds: u32) -> Result<f64> {
    let Case {
        polls,
        latency_us,
        work_us,
        ..
    } = *case;
    let env = if polls { "{ POLL = 1 }" } else { "{}" };
    let node = |name: &str, rest: String| {
        format!(
            "[[node]]\nname = '{name}'\nvcpus = {vcpus}\nprograms = [PROBE]\nenv = {env}\n{rest}\n"
        )
    };
    let scenario = [
        format!("[network]\nlatency = '{latency_us}us'\n"),
        node(
            "a",
            format!("start = '100ms'\nrun = 'vtsim-probe triangle-a b c {rounds} {work_us}'"),
        ),
        node("b", "services = ['vtsim-probe triangle-b c']".into()),
        node("c", format!("run = 'vtsim-probe triangle-c {rounds}'")),
    ];
    match Run::under(scheduler, &scenario.concat())?
        .rows("c", "stdout")?
        .concat()[..]
    {
        [rounds, out_of_order] => Ok(100.0 * out_of_order as f64 / rounds as f64),
        _ => bail!("c did not finish"),
    }
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::with_plot("vCPUs in each node", "out of order (%)");
    for case in &CASES {
        let (way, rounds) = (case.name, case.rounds / if quick { 20 } else { 1 });
        for scheduler in SCHEDULERS {
            let shares = two_at_a_time(&[1, 2], |&vcpus| {
                percent_out_of_order(scheduler, vcpus, case, rounds)
            })?;
            for (vcpus, share) in (1..).zip(&shares) {
                results.cell(scheduler, &format!("{way}_{vcpus}_vcpu_percent"), *share);
            }
            results.plot(
                &format!("{scheduler}, {way}"),
                [1.0, 2.0].into_iter().zip(shares),
            );
        }
    }
    Ok(results)
}
