//! Makes the nodes' domains: with [`xl`] on a real host, and in QEMU with our own [`builder`].

pub mod builder;
mod domain;
pub mod xl;

pub use domain::Created;
