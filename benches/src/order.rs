//! The dissertation's tests of message order, with constant and with varying network delay.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use crate::results::Results;
use crate::run::{Run, mpi_scenario, node, two_at_a_time};

pub const LOG: &str = "services/1.log";

/// The lowest rank's lines, which begin with the ranks, the round and the message, split into rounds.
pub fn rounds(arrivals: &[Vec<u64>]) -> impl Iterator<Item = &[Vec<u64>]> {
    arrivals.chunk_by(|a, b| a[..2] == b[..2])
}

/// The dissertation's measure: how far each message's number is from the one expected in its place.
pub fn eunits(expected: impl IntoIterator<Item = u64>, round: &[Vec<u64>]) -> f64 {
    expected
        .into_iter()
        .zip(round)
        .map(|(id, arrival)| id.abs_diff(arrival[2]) as f64)
        .sum()
}

pub fn mean_eunits(arrivals: &[Vec<u64>], ranks: u64) -> Result<f64> {
    let errors: Vec<f64> = rounds(arrivals)
        .filter(|round| round[0][0] == ranks)
        .map(|round| eunits(1.., round))
        .collect();
    ensure!(!errors.is_empty(), "no round of {ranks} ranks ended");
    Ok(errors.iter().sum::<f64>() / errors.len() as f64)
}

/// All links are alike, so this counts the messages that came after one that was sent later.
fn unexplained(run: &Run, arrivals: &[Vec<u64>], nodes: u64) -> Result<f64> {
    let mut sends = BTreeMap::new();
    for mid in 2..nodes {
        sends.extend(
            run.rows(&format!("n{mid}"), LOG)?
                .into_iter()
                .map(|row| (row[..3].to_vec(), (row[3], row[4]))),
        );
    }
    let mut count = 0.0;
    for round in rounds(arrivals) {
        let mut latest_start = 0;
        for arrival in round {
            let &(before, after) = sends
                .get(&arrival[..3])
                .context("a message came that nobody sent")?;
            count += f64::from(after < latest_start);
            latest_start = latest_start.max(before);
        }
    }
    Ok(count)
}

/// One boot serves every size: the nodes that a size does not need stay idle.
fn run_sizes(scheduler: &str, vcpus: u32, sizes: &[u64], arguments: &str) -> Result<Run> {
    let (last, listed) = (
        sizes[sizes.len() - 1],
        sizes
            .iter()
            .map(|size| format!(" {size}"))
            .collect::<String>(),
    );
    let section = |number| {
        let job = match number {
            1 => format!("services = ['vtsim-probe low n{last}']"),
            _ if number < last => format!("services = ['vtsim-probe mid n{last}']"),
            _ => format!("start = '3s'\nrun = 'vtsim-probe high {arguments}{listed}; sleep 1'"),
        };
        format!("{}vcpus = {vcpus}\n{job}\n", node(number))
    };
    Run::under(scheduler, &(1..=last).map(section).collect::<String>())
}

fn compare(quick: bool, arguments: &str) -> Result<Results> {
    let sizes: &[u64] = if quick {
        &[4, 6, 8]
    } else {
        &[8, 16, 32, 64, 128]
    };
    // The dissertation has only the older of Xen's two.
    let fewer = &sizes[..sizes.len() - 1];
    let cases = [
        ("nsx", 1, sizes),
        ("nsx", 2, sizes),
        ("credit", 1, sizes),
        ("credit", 2, sizes),
        ("credit2", 1, fewer),
    ];
    let runs = two_at_a_time(&cases, |&(scheduler, vcpus, sizes)| {
        run_sizes(scheduler, vcpus, sizes, arguments)
    })?;
    let mut results = Results::with_plot("nodes", "eunits");
    for ((scheduler, vcpus, sizes), run) in cases.into_iter().zip(runs) {
        let (row, arrivals) = (format!("{scheduler}_{vcpus}_vcpu"), run.rows("n1", LOG)?);
        let errors = sizes
            .iter()
            .map(|&size| mean_eunits(&arrivals, size))
            .collect::<Result<Vec<_>>>()?;
        for (size, error) in sizes.iter().zip(&errors) {
            results.cell(&row, &format!("eunits_{size}"), *error);
        }
        results.cell(
            &row,
            "unexplained",
            unexplained(&run, &arrivals, sizes[sizes.len() - 1])?,
        );
        results.plot(
            &format!("{scheduler}, {vcpus} vCPU"),
            sizes.iter().map(|&size| size as f64).zip(errors),
        );
    }
    Ok(results)
}

pub fn constant(quick: bool) -> Result<Results> {
    let (mut results, ranks) = (compare(quick, "10")?, if quick { 4 } else { 8 });
    let scenario = mpi_scenario(
        ranks,
        "vtsim-mpi-probe",
        &format!("launch {ranks} vtsim-mpi-probe"),
    )?;
    let arrivals = Run::passing(&scenario, &[])?.rows("rank1", "stdout")?;
    results.cell(
        "nsx_with_mpi",
        &format!("eunits_{ranks}"),
        mean_eunits(&arrivals, ranks)?,
    );
    Ok(results)
}

pub fn varying(quick: bool) -> Result<Results> {
    compare(quick, "--varying 2")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eunits_are_the_mean_displacement_of_a_round() {
        let arrivals = [
            [5, 0, 3],
            [5, 0, 1],
            [5, 0, 2],
            [5, 1, 1],
            [5, 1, 2],
            [5, 1, 3],
            [3, 0, 1],
        ]
        .map(Vec::from);
        assert_eq!(mean_eunits(&arrivals, 5).unwrap(), 2.0);
        assert!(mean_eunits(&arrivals, 8).is_err());
    }
}
