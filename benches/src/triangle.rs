//! The NSX paper's triangle, with programs that sleep while they wait, and that poll as MPI does.

use anyhow::{Result, bail};

use crate::results::Results;
use crate::run::{Run, SCHEDULERS, two_at_a_time};

fn percent_out_of_order(scheduler: &str, vcpus: u32, polls: bool, rounds: u32) -> Result<f64> {
    let env = if polls { "{ POLL = 1 }" } else { "{}" };
    let node = |name: &str, rest: String| {
        format!(
            "[[node]]\nname = '{name}'\nvcpus = {vcpus}\nprograms = [PROBE]\nenv = {env}\n{rest}\n"
        )
    };
    let scenario = [
        "[network]\nlatency = '100us'\n".into(),
        node(
            "a",
            format!("start = '100ms'\nrun = 'vtsim-probe triangle-a b c {rounds}'"),
        ),
        node("b", "services = ['vtsim-probe triangle-b c']".into()),
        node("c", format!("run = 'vtsim-probe triangle-c {rounds}'")),
    ];
    match Run::passing(&scenario.concat(), &["--scheduler", scheduler])?
        .rows("c", "stdout")?
        .concat()[..]
    {
        [rounds, out_of_order] => Ok(100.0 * out_of_order as f64 / rounds as f64),
        _ => bail!("c did not finish"),
    }
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::with_plot("vCPUs in each node", "out of order (%)");
    // A polling round on Xen's schedulers takes whole time slices.
    for (way, polls, rounds) in [("sleeping", false, 1000), ("polling", true, 200)] {
        let rounds = if quick { rounds / 20 } else { rounds };
        for scheduler in SCHEDULERS {
            let shares = two_at_a_time(&[1, 2], |&vcpus| {
                percent_out_of_order(scheduler, vcpus, polls, rounds)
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
