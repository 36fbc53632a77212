//! End-to-end tests: vtctl, the patched Xen and real guests. Timing is judged inside the guests.

mod baselines;
mod boundaries;
mod bundle;
mod cache;
mod clocks;
mod cpu;
mod endings;
mod events;
mod examples;
mod faults;
mod harness;
mod hypercall;
mod links;
mod live;
mod memory;
mod network;
mod policies;
mod psx;
mod ranks;
mod repeats;
mod report;
mod services;
mod simulator;
mod software;
mod suspend;
mod tutorial;
