//! Reads other tools' files: topologies, link traces and movement.
//!
//! Each reader takes text, as [`read_text`] gives it, and tells a format by its content.
//!
//! # Map
//!
//! | module | has |
//! |---|---|
//! | `graph` | [`read_graph`], for GML and GraphML. |
//! | `movement` | [`read_movement`], for ns-2, BonnMotion and EMANE. |
//! | `trace` | [`read_trace`], for Mahimahi. |
//! | `text`, `compression` | From a file to its text, whatever its encoding and compression. |
//! | `syntax` | The numbers and comments that the formats share. |
//! | `flaw` | [`Flaw`], every reader's error. |

mod compression;
mod flaw;
mod graph;
mod movement;
mod syntax;
mod text;
mod trace;

pub use compression::{Compression, decompress, open, read_bounded};
pub use flaw::Flaw;
pub use graph::{Attribute, DRAWN_LABEL, Graph, GraphFile, Item, read_graph, read_graph_file};
pub use movement::{Movement, read_movement};
pub use syntax::number;
pub use text::{decode, read_text};
pub use trace::read_trace;
