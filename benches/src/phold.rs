//! Parallel simulations over MPI, under PSX and under Xen's own schedulers.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::results::Results;
use crate::run::{Run, beside, mpi_scenario, numbers, two_at_a_time};

/// With the tick that each is given. Xen's two also get their shortest.
const SCHEDULERS: [(&str, &str, &str); 5] = [
    ("psx", "nsx", ""),
    ("credit", "credit", ""),
    ("credit_1ms", "credit", "tick = '1ms'"),
    ("credit2", "credit2", ""),
    ("credit2_100us", "credit2", "tick = '100us'"),
];
const FOUR_WAYS: [&str; 4] = ["cons_even", "cons_uneven", "opt_even", "opt_uneven"];
const TRIES: usize = 5;
const BOTH_MODES: &str = "--modes conservative,optimistic";

/// One start of MPI, which prints a line for each row.
struct Launch {
    rows: Vec<String>,
    ranks: u32,
    arguments: String,
}

impl Launch {
    fn new(name: &str, ways: &[&str], ranks: u32, arguments: String) -> Self {
        let rows = ways.iter().map(|way| format!("{name}_{way}")).collect();
        Self {
            rows,
            ranks,
            arguments,
        }
    }

    fn sequential(&self) -> Result<Vec<Vec<u64>>> {
        let output = Command::new(beside("vtsim-pdes")?)
            .args(self.arguments.split(' '))
            .arg(format!("--sequential={}", self.ranks))
            .output()?;
        numbers(&String::from_utf8(output.stdout)?)
    }
}

/// For each row, its seconds and rollbacks.
fn measure(
    launches: &[Launch],
    (_, scheduler, tick): (&str, &str, &str),
    rig: &[&str],
) -> Result<Vec<(f64, f64)>> {
    let commands = launches
        .iter()
        .map(|launch| format!("launch {} vtsim-pdes {}\n", launch.ranks, launch.arguments));
    let nodes = launches.iter().map(|launch| launch.ranks).fold(1, Ord::max);
    let scenario = mpi_scenario(nodes, "vtsim-pdes", &commands.collect::<String>())?;
    let scenario =
        format!("{scenario}\n[network]\nlatency = '50us'\n[scheduler]\npolicy = 'psx'\n{tick}");
    let found = Run::passing(&scenario, &[&["--scheduler", scheduler], rig].concat())?
        .rows("rank1", "stdout")?;
    let expected = launches
        .iter()
        .map(Launch::sequential)
        .collect::<Result<Vec<_>>>()?
        .concat();
    ensure!(
        found
            .iter()
            .map(|row| &row[..3])
            .eq(expected.iter().map(|row| &row[..3])),
        "under {scheduler} a simulation did not commit the sequential result"
    );
    Ok(found
        .iter()
        .map(|row| (row[4] as f64 / 1e9, row[3] as f64))
        .collect())
}

/// Two guests on two CPUs that really run at once. That is noisy, so each gets its best of [`TRIES`].
fn plentiful(results: &mut Results, end: u32) -> Result<f64> {
    let launch = || {
        Launch::new(
            "phold_2_on_2_cpus",
            &["cons_even"],
            2,
            format!(
                "--end {end} --extra-work {} --messages 300",
                ["0"; TRIES].join(",")
            ),
        )
    };
    let mut best = Vec::new();
    for scheduler in SCHEDULERS
        .into_iter()
        .filter(|scheduler| scheduler.2.is_empty())
    {
        let times = measure(&[launch()], scheduler, &["--rig", "fast", "--cpus", "2"])?;
        best.push(times.iter().map(|time| time.0).fold(f64::MAX, f64::min));
        results.cell(
            &launch().rows[0],
            &format!("{}_s", scheduler.0),
            best[best.len() - 1],
        );
    }
    Ok(best[1] / best[0])
}

/// PHOLD at each size, and then at the last with a short lookahead, and the other cases.
fn launches(sizes: &[u32], windows: u32, quick: bool) -> Vec<Launch> {
    let most = sizes[sizes.len() - 1];
    let phold = |ranks: u32, lookahead: f64| {
        let end = f64::from(windows) * lookahead;
        let arguments =
            format!("{BOTH_MODES} --extra-work 0,4000 --lookahead {lookahead} --end {end}");
        Launch::new(
            &format!("phold_{ranks}_la_{lookahead}"),
            &FOUR_WAYS,
            ranks,
            arguments,
        )
    };
    let mut launches: Vec<Launch> = sizes.iter().map(|&ranks| phold(ranks, 1.0)).collect();
    launches.push(phold(most, 0.1));
    let others = [
        (
            "disease",
            "--models disease --locality 90 --lookahead 0.5 --end 3".into(),
        ),
        ("sleeping_phold", format!("--sleep --end {windows}")),
    ];
    for (name, flags) in others.into_iter().filter(|_| !quick) {
        launches.push(Launch::new(
            &format!("{name}_{most}"),
            &["cons_even", "opt_even"],
            most,
            format!("{BOTH_MODES} {flags}"),
        ));
    }
    launches
}

pub fn all(quick: bool) -> Result<Results> {
    let (sizes, windows): (&[u32], u32) = if quick {
        (&[1, 4], 2)
    } else {
        (&[1, 2, 4, 8], 5)
    };
    let launches = launches(sizes, windows, quick);
    let measured = two_at_a_time(&SCHEDULERS, |&scheduler| measure(&launches, scheduler, &[]))?;
    let rows = || launches.iter().flat_map(|launch| &launch.rows);
    // The geometric mean of all the PHOLD cases with that many guests.
    let mean_s = |figures: &[(f64, f64)], ranks: u32, lookahead: &str| {
        let cases = rows()
            .zip(figures)
            .filter(|(row, _)| row.starts_with(&format!("phold_{ranks}_la_{lookahead}")));
        let logarithms: Vec<f64> = cases.map(|(_, figure)| figure.0.ln()).collect();
        (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp()
    };

    let mut results = Results::with_plot(
        "guests on one CPU",
        "seconds for PHOLD with a lookahead of 1",
    );
    for ((name, ..), figures) in SCHEDULERS.iter().zip(&measured) {
        for (row, (seconds, rollbacks)) in rows().zip(figures) {
            results.cell(row, &format!("{name}_s"), *seconds);
            if row.contains("_opt_") {
                results.cell(row, &format!("{name}_rollbacks"), *rollbacks);
            }
        }
        results.plot(
            name,
            sizes
                .iter()
                .map(|&ranks| (ranks.into(), mean_s(figures, ranks, "1"))),
        );
    }
    let over = |baseline: usize, ranks: u32| {
        mean_s(&measured[baseline], ranks, "") / mean_s(&measured[0], ranks, "")
    };
    let most = sizes[sizes.len() - 1];
    // First the dissertation's baseline, and Xen's default. Credit's own slice of 30 ms is the easiest to beat.
    for (baseline, (name, ..)) in SCHEDULERS.iter().enumerate().skip(2) {
        results.single(&format!("speedup_over_{name}"), over(baseline, most));
    }
    results.single("speedup", over(1, most));
    results.single("speedup_with_one_guest", over(1, 1));
    let speedup = plentiful(&mut results, windows)?;
    results.single("speedup_with_a_cpu_each", speedup);
    results.single("with_a_cpu_each_best_of", TRIES as f64);
    Ok(results)
}
