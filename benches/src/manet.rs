//! The dissertation's static ad hoc network, with 10 ms for each hop: message order and voice calls.
//!
//! The nodes stand on an uneven grid. They forward along shortest paths that are worked out here,
//! so theory knows the length of every path. The messages and the far call are timed so that they never
//! contend for the channel, and only the calls between neighbours do.

use std::collections::VecDeque;
use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vtsim_plan::NodeId;

use crate::order::{LOG, eunits};
use crate::results::Results;
use crate::run::{self, Run, SCHEDULERS, two_at_a_time};

const RANGE_M: f64 = 150.0;
const HOP_MS: f64 = 10.0;
const CHANNEL_BPS: f64 = 5.5e6;
const QUEUE_FRAMES: f64 = 20.0;
const MESSAGE_FRAME_BYTES: f64 = 82.0;
const VOICE_FRAME_BYTES: f64 = 214.0;
const CALLS: [u32; 4] = [1, 8, 16, 32];
/// These are 802.11b's.
const PREAMBLE_MS: f64 = 0.192;
const SLOT_MS: f64 = 0.02;
const SIFS_MS: f64 = 0.01;
const DIFS_MS: f64 = SIFS_MS + 2.0 * SLOT_MS;
const MIN_WINDOW_SLOTS: f64 = 32.0;
const FRAMING_BYTES: f64 = 22.0;
const ACK_BYTES: f64 = 14.0;

/// The first node is the lowest rank, and the last the highest.
struct Field(Vec<[f64; 2]>);

fn signal_ms(bytes: f64) -> f64 {
    PREAMBLE_MS + bytes * 8e3 / CHANNEL_BPS
}

fn air_ms(frame_bytes: f64) -> f64 {
    signal_ms(frame_bytes + FRAMING_BYTES)
}

/// Two hops and an eighth. At most eight messages are then under way, and each has its own eighth of
/// a hop's time, which is enough for its frame, the ACK and a back-off.
fn message_gap_us() -> f64 {
    (2.125e3 * (HOP_MS + air_ms(MESSAGE_FRAME_BYTES))).round()
}

/// What two radios that always have a frame carry together, by Bianchi's model of 802.11.
fn saturated_frames_per_s(frame_bytes: f64) -> f64 {
    // A radio's chance of sending in a slot, which for one of two is also that of a collision.
    let sends = (0..20).fold(0.0, |collides: f64, _| {
        let doublings: f64 = (0..5).map(|stage| (2.0 * collides).powi(stage)).sum();
        2.0 / (1.0 + MIN_WINDOW_SLOTS * (1.0 + collides * doublings))
    });
    let idle = (1.0 - sends).powi(2);
    let busy_ms = air_ms(frame_bytes) + SIFS_MS + signal_ms(ACK_BYTES) + DIFS_MS;
    1e3 * 2.0 * sends * (1.0 - sends) / (idle * SLOT_MS + (1.0 - idle) * busy_ms)
}

impl Field {
    fn new(side: u32) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let cells = (0..side * side).map(|cell| [cell % side, cell / side]);
        Self(
            cells
                .map(|cell| cell.map(|step| f64::from(100 * step + random.random_range(0..30))))
                .collect(),
        )
    }

    fn high(&self) -> usize {
        self.0.len() - 1
    }

    /// For each node, its hops to `goal` and the first of them.
    fn paths_to(&self, goal: usize) -> Vec<(u32, usize)> {
        let (mut paths, mut queue) = (vec![(u32::MAX, goal); self.0.len()], VecDeque::from([goal]));
        paths[goal].0 = 0;
        while let Some(node) = queue.pop_front() {
            for (other, [x, y]) in self.0.iter().enumerate() {
                if paths[other].0 == u32::MAX
                    && (x - self.0[node][0]).hypot(y - self.0[node][1]) <= RANGE_M
                {
                    paths[other] = (paths[node].0 + 1, node);
                    queue.push_back(other);
                }
            }
        }
        paths
    }

    /// Each node's commands for the routes to the two ends, and from the highest rank to everyone.
    fn routes(&self) -> Result<Vec<String>> {
        let address = |node: usize| u16::try_from(node).map(|node| NodeId(node).ipv4());
        let mut routes = vec![String::new(); self.0.len()];
        for goal in 0..=self.high() {
            let paths = self.paths_to(goal);
            let senders: Vec<usize> = match goal == 0 || goal == self.high() {
                true => (0..=self.high()).collect(),
                false => std::iter::successors(Some(self.high()), |&node| {
                    Some(paths[node].1).filter(|_| node != goal)
                })
                .collect(),
            };
            for node in senders.into_iter().filter(|&node| paths[node].0 > 1) {
                write!(
                    routes[node],
                    "ip route add {} via {}; ",
                    address(goal)?,
                    address(paths[node].1)?
                )?;
            }
        }
        Ok(routes)
    }

    /// The messages go at 3 s, a one-way call across the field at 5 s, and the calls to a neighbour from 8 s on.
    fn scenario(&self, calls: &[u32]) -> Result<String> {
        let mut text = format!(
            "[wireless]\nrange = {RANGE_M}\nlatency = '{HOP_MS}ms'\nbandwidth = '{CHANNEL_BPS}bit'\nqueue = {QUEUE_FRAMES}\n"
        );
        let calls_to = |peer: &str| {
            (0..)
                .zip(calls)
                .map(|(turn, calls)| format!("vtsim-probe call {peer} {calls} {}; ", 8 + 2 * turn))
                .collect::<String>()
        };
        for (node, routes) in self.routes()?.iter().enumerate() {
            let last = self.0.len();
            let (role, run) = match node {
                0 => (
                    "low",
                    format!("sleep 4; vtsim-probe call n{last} 0 5; {}", calls_to("n2")),
                ),
                1 => ("mid", format!("sleep 7; {}", calls_to("n1"))),
                _ if node < self.high() => ("mid", String::new()),
                _ => (
                    "",
                    format!(
                        "sleep 3; vtsim-probe high --gap-us {} 1 {last}; vtsim-probe call n1 1 5",
                        message_gap_us()
                    ),
                ),
            };
            let service = if role.is_empty() {
                String::new()
            } else {
                format!("vtsim-probe {role} n{last}")
            };
            writeln!(
                text,
                "{}position = {:?}\nservices = ['cd /proc/sys/net/ipv4; echo 1 >ip_forward; \
                 for where in all eth0; do echo 0 >conf/$where/send_redirects; done; {routes}{service}']",
                run::node(node + 1),
                self.0[node]
            )?;
            if !run.is_empty() {
                writeln!(text, "run = '{run}'")?;
            }
        }
        Ok(text)
    }
}

fn judge_messages(field: &Field, run: &Run, row: &str, results: &mut Results) -> Result<()> {
    let (outward, inward, arrivals) = (
        field.paths_to(field.high()),
        field.paths_to(0),
        run.rows("n1", LOG)?,
    );
    ensure!(arrivals.len() == field.high() - 1, "a message was lost");
    let mut theory = Vec::new();
    for arrival in &arrivals {
        let mid = usize::try_from(arrival[2])?;
        let due_ms = arrival[3] as f64 / 1e6
            + f64::from(outward[mid].0 + inward[mid].0) * (HOP_MS + air_ms(MESSAGE_FRAME_BYTES));
        theory.push((due_ms, arrival[2], (arrival[4] as f64 / 1e6 - due_ms).abs()));
    }
    theory.sort_by(|a, b| a.0.total_cmp(&b.0));
    results.cell(
        row,
        "cnd_eunits",
        eunits(theory.iter().map(|message| message.1), &arrivals),
    );
    results.cell(
        row,
        "cnd_largest_error_ms",
        theory.iter().map(|message| message.2).fold(0.0, f64::max),
    );
    Ok(())
}

/// `losses` are in percent, for each number of calls.
fn note_calls(row: &str, delay_ms: f64, losses: Vec<(u32, f64)>, results: &mut Results) {
    results.cell(row, "far_call_delay_ms", delay_ms);
    losses
        .iter()
        .for_each(|(calls, loss)| results.cell(row, &format!("loss_{calls}"), *loss));
    results.plot(
        row,
        losses.into_iter().map(|(calls, loss)| (calls.into(), loss)),
    );
}

pub fn all(quick: bool) -> Result<Results> {
    let (field, calls) = if quick {
        (Field::new(3), &CALLS[..2])
    } else {
        (Field::new(8), &CALLS[..])
    };
    let scenario = field.scenario(calls)?;
    let runs = two_at_a_time(&SCHEDULERS, |scheduler| Run::under(scheduler, &scenario))?;
    let mut results = Results::with_plot("calls between two neighbours", "packets lost (%)");
    for (scheduler, run) in SCHEDULERS.iter().zip(runs) {
        judge_messages(&field, &run, scheduler, &mut results)?;
        let (ours, theirs) = (run.rows("n1", "stdout")?, run.rows("n2", "stdout")?);
        let (far, near) = ours.split_first().context("n1 made no call")?;
        let loss = |(ours, theirs): (&Vec<u64>, &Vec<u64>)| {
            100.0 * (1.0 - (ours[2] + theirs[2]) as f64 / (ours[1] + theirs[1]) as f64)
        };
        note_calls(
            scheduler,
            far[3] as f64 / 1e6,
            calls
                .iter()
                .copied()
                .zip(near.iter().zip(&theirs).map(loss))
                .collect(),
            &mut results,
        );
    }
    // In its second the channel carries what it can, and then what the two queues hold.
    let carried = saturated_frames_per_s(VOICE_FRAME_BYTES) + 2.0 * QUEUE_FRAMES;
    let losses = calls
        .iter()
        .map(|&calls| (calls, (100.0 - carried / f64::from(calls)).max(0.0)));
    let hops = f64::from(field.paths_to(0)[field.high()].0);
    note_calls(
        "theory",
        hops * (HOP_MS + air_ms(VOICE_FRAME_BYTES)),
        losses.collect(),
        &mut results,
    );
    Ok(results)
}
