//! Makes the nodes' domains: with [`xl`] on a real host, and in QEMU the [`direct`] way.

pub mod direct;
mod domain;
pub mod xl;

pub use domain::Created;
