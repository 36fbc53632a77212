//! YAML, as a tree in which aliases and merge keys are resolved.

mod fields;
mod reader;
mod repair;
mod value;

pub use fields::Fields;
pub use reader::read;
pub use value::{Content, Merging, Value};
