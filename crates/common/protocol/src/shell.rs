//! `vtctl shell`: a terminal in a node. These pass from vtctl through the daemon to the agent.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shell {
    /// The command. With none, it is an interactive shell.
    pub words: Vec<String>,
    /// The user's `TERM`.
    pub term: String,
    pub size: Size,
    /// The run fills it in.
    pub tools: Option<Tools>,
}

/// Programs from the host that the node did not start with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tools {
    /// Where their EROFS begins, on the device of the node's software.
    pub offset: u64,
    pub names: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Size {
    pub rows: u16,
    pub columns: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Input {
    Keys(#[serde(with = "serde_bytes")] Vec<u8>),
    Resize(Size),
    /// No more keys will come.
    End,
    /// The user has gone.
    HangUp,
}

/// What the programs in a terminal's foreground are doing. After each input they count as computing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ShellState {
    Computing,
    /// They wait for something that needs time.
    Sleeping,
    AwaitingInput,
}
