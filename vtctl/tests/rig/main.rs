//! End-to-end tests: vtctl, the patched Xen and real guests. Timing is judged inside the guests.

mod assertions;
mod baselines;
mod boundaries;
mod bundle;
mod cache;
mod cards;
mod clocks;
mod containers;
mod cpu;
mod datapaths;
mod disks;
mod endings;
mod events;
mod examples;
mod faults;
mod harness;
mod hypercall;
mod imports;
mod kernel;
mod links;
mod live;
mod machines;
mod memory;
mod network;
mod policies;
mod psx;
mod queues;
mod radios;
mod ranks;
mod recovery;
mod repeats;
mod report;
mod results;
mod rewind;
mod routers;
mod search;
mod services;
mod sharing;
mod shell;
mod simulator;
mod software;
mod suspend;
mod sweep;
mod tutorial;
mod verdicts;
mod wall_clocks;
mod watching;

/// In the order of their tests. A test that waits for one of these makes the next meanwhile.
static SHARED_RUNS: &[&harness::SharedRun] = &[
    &assertions::RUN,
    &cards::DIRECT,
    &cards::ELSEWHERE,
    &clocks::RUN,
    &datapaths::DIRECT,
    &datapaths::NETFILTER,
    &disks::VERIFIED,
    &disks::WATCHED,
    &disks::RESEEDED,
    &faults::CALM,
    &faults::TROUBLED,
    &links::IMPAIRED,
    &machines::RUN,
    &memory::DEFAULTS,
    &network::PING,
    &network::LONG_LINK,
    &radios::RUN,
    &routers::ROUTED,
    &routers::ROUTED_ON_NETFILTER,
    &routers::SWITCHED,
    &routers::SWITCHED_ON_TWO_RIGS,
    &services::ENDINGS,
    &software::ROOTS,
    &verdicts::WHOLE,
    &verdicts::FAIL_FAST,
    &wall_clocks::RUN,
];
