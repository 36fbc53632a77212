//! Probes of CPU time and of several vCPUs.

use std::hint::black_box;
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

/// About how many instructions one round of [`work`] takes.
pub const ROUND: u64 = 10;

fn pin(cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &only)?)
}

pub fn work(rounds: u64) {
    let step = |state: u64, _| {
        let state = state ^ (state << 13);
        let state = state ^ (state >> 7);
        state ^ (state << 17)
    };
    black_box((0..black_box(rounds)).fold(black_box(1), step));
}

/// Runs `job` on that many threads at once, giving each its number and the number of CPUs.
fn on_threads(threads: usize, job: impl Fn(usize, usize) -> Result<()> + Sync) -> Result<()> {
    let (cpus, job) = (thread::available_parallelism()?.get(), &job);
    thread::scope(|scope| {
        let handles: Vec<_> = (0..threads)
            .map(|index| scope.spawn(move || job(index, cpus)))
            .collect();
        handles
            .into_iter()
            .try_for_each(|handle| handle.join().map_err(|_| anyhow!("a thread panicked"))?)
    })
}

pub fn spin(millions: u64, threads: usize) -> Result<()> {
    let (line, spans) = (Barrier::new(threads), Mutex::new(Vec::new()));
    on_threads(threads, |index, cpus| {
        pin(index % cpus)?;
        line.wait();
        let began = Instant::now();
        work(millions * 1_000_000 / ROUND);
        spans
            .lock()
            .map_err(|_| anyhow!("a thread panicked"))?
            .extend([began, Instant::now()]);
        Ok(())
    })?;
    let instants = spans.into_inner()?;
    let (first, last) = instants
        .iter()
        .min()
        .zip(instants.iter().max())
        .context("no threads")?;
    println!("{}", (*last - *first).as_nanos());
    Ok(())
}

pub fn system_calls(count: u32) -> Result<()> {
    let began = Instant::now();
    for _ in 0..count {
        black_box(Pid::parent());
    }
    println!("{}", began.elapsed().as_nanos());
    Ok(())
}

/// The threads share a lock and change their page tables, which takes spin locks and IPIs.
pub fn hop(hops: usize) -> Result<()> {
    let latest = Mutex::new((cpu_clock(), 0, 0));
    on_threads(thread::available_parallelism()?.get(), |index, cpus| {
        (0..hops).try_for_each(|hop| {
            pin((index + hop) % cpus)?;
            black_box(vec![1_u8; 256 << 10]);
            let mut latest = latest.lock().map_err(|_| anyhow!("a thread panicked"))?;
            let (before, hops, reversals) = *latest;
            let now = cpu_clock();
            *latest = (now, hops + 1, reversals + u32::from(now < before));
            Ok(())
        })
    })?;
    let (_, hops, reversals) = latest.into_inner()?;
    println!("{hops} {reversals}");
    Ok(())
}

/// The TSC, which unlike the kernel's clocks nothing in the guest keeps from going back.
#[allow(unsafe_code)]
fn cpu_clock() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}
