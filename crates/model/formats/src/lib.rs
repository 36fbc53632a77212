//! Reads other tools' files: topologies, link traces, movement and variables.
//!
//! Each reader takes text, as [`read_text`] gives it, and tells a format by its content. The caller
//! opens the files.
//!
//! # Map
//!
//! | module | has |
//! |---|---|
//! | `graph` | [`read_graph_file`], for GML and GraphML. |
//! | `movement` | [`read_movement`], for ns-2, BonnMotion and EMANE. |
//! | `trace` | [`read_trace`], for Mahimahi. |
//! | `env_file` | [`read_env_file`] and [`env_file_line`], for files such as `.env`. |
//! | `text`, `compression` | From a file's bytes to its text, whatever its encoding and compression. |
//! | `syntax` | The numbers and comments that the formats share. |
//! | `flaw` | [`Flaw`], every reader's error. |

mod compression;
mod env_file;
mod flaw;
mod graph;
mod movement;
mod syntax;
mod text;
mod trace;

pub use compression::{
    ACCEPTED_COMPRESSIONS, Compression, decompress, read_bounded, read_decompressed,
};
pub use env_file::{Assignment, EnvSyntax, env_file_line, read_env_file};
pub use flaw::Flaw;
pub use graph::{Attribute, DRAWN_LABEL, Graph, GraphFile, Item, read_graph_file};
pub use movement::{Movement, read_movement};
pub use syntax::number;
pub use text::{MAX_TEXT_MIB, read_text};
pub use trace::read_trace;
