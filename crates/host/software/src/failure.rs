//! Why a tar or an image was not unpacked. The code that finds the cause does not know its name.

use std::fmt::Display;
use std::io;

use vtsim_rig::BuildError;

use crate::error::SoftwareError;

/// A name in a tar may be far longer than anyone would read, so a cause keeps only this much of
/// each of its ends.
const END_CHARS: usize = 400;

#[derive(Debug)]
pub enum Failure {
    /// The input is at fault.
    Refused(String),
    /// This machine is, as when its disk is full.
    Host(BuildError),
}

pub fn refuse<T>(cause: impl Into<String>) -> Result<T, Failure> {
    Err(Failure::Refused(cause.into()))
}

impl Failure {
    /// Puts `context` and a colon before a refusal's cause.
    pub fn after(self, context: impl Display) -> Self {
        match self {
            Self::Refused(cause) => Self::Refused(format!("{context}: {cause}")),
            host => host,
        }
    }

    /// The cause continues a sentence that begins with `subject`. It may quote the input, so it is
    /// made safe for a terminal.
    pub fn of(self, subject: impl Display) -> SoftwareError {
        let cause = match self {
            Self::Refused(cause) => cause,
            Self::Host(error) => return error.into(),
        };
        let mut letters: Vec<char> = cause.chars().collect();
        if letters.len() > 2 * END_CHARS {
            letters.splice(END_CHARS..letters.len() - END_CHARS, ['…']);
        }
        let mut text = format!("{subject} ");
        for letter in letters {
            match letter.is_control() {
                true => text.extend(letter.escape_debug()),
                false => text.push(letter),
            }
        }
        SoftwareError::BadInput(text)
    }
}

/// For errors of reading the input.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Refused(error.to_string())
    }
}
