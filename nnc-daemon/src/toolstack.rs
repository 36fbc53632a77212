//! Makes the nodes' domains: with [`xl`] on a real host, and in QEMU with our own [`builder`] or as
//! clones of [`templates`].

pub mod builder;
mod domain;
mod templates;
pub mod xl;

pub use domain::{Created, Origin};
pub use templates::Templates;
