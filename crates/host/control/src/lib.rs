//! Live commands, such as `vtctl pause`: the socket in a run's folder, and the client for it or for Dom0's.

mod client;
mod server;
mod socket;

pub use client::{Target, ask};
pub use server::Server;
pub use socket::at_socket;
