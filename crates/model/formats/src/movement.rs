//! Where nodes are over time, or how well they hear each other.
//!
//! `ns2`, `bonnmotion` and `eel` each read one format, with the help of `values`, into the
//! [`Movement`] that `tracks` defines.

mod bonnmotion;
mod eel;
mod ns2;
mod tracks;
mod values;

pub use tracks::Movement;

use crate::flaw::Flaw;
use crate::syntax::content_lines;

const MAX_LINE_MIB: usize = 4;

/// ns-2, BonnMotion or EMANE EEL.
pub fn read_movement(text: &str) -> Result<Movement, Flaw> {
    if let Some((line, _)) =
        content_lines(text).find(|(_, content)| content.len() > MAX_LINE_MIB << 20)
    {
        return Err(Flaw::new(
            line,
            format!("this line is over the limit of {MAX_LINE_MIB} MiB"),
        ));
    }
    let has = |sign: &str| content_lines(text).any(|(_, line)| line.to_lowercase().contains(sign));
    let movement = if has("$n") {
        ns2::read(text)?
    } else if has("nem:") {
        eel::read(text)?
    } else {
        bonnmotion::read(text)?
    };
    if movement.tracks.is_empty() {
        return Err(Flaw::new(
            1,
            "it has no nodes; this must be an ns-2, BonnMotion or EMANE EEL file",
        ));
    }
    Ok(movement)
}
