//! The last whole copy of each node's /out, for the node to get back when it restarts.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use vtsim_plan::NodeId;
use vtsim_protocol::framing::encode;
use vtsim_protocol::out::OutPiece;

const ANSWER_BYTES: u64 = 256 << 10;

/// Each is a temporary file with no name, and has the encoded pieces.
#[derive(Default)]
pub struct OutCopies {
    whole: BTreeMap<NodeId, File>,
    partial: BTreeMap<NodeId, File>,
}

impl OutCopies {
    pub fn add(&mut self, node: NodeId, piece: &OutPiece) -> io::Result<()> {
        if let OutPiece::Begin { is_last, .. } = piece {
            self.partial.remove(&node);
            if !is_last {
                self.partial.insert(node, tempfile::tempfile()?);
            }
        }
        if let Some(file) = self.partial.get_mut(&node) {
            let mut bytes = Vec::new();
            encode(piece, &mut bytes).map_err(io::Error::other)?;
            file.write_all(&bytes)?;
        }
        if *piece == OutPiece::End {
            self.whole.extend(self.partial.remove_entry(&node));
        }
        Ok(())
    }

    pub fn read(&self, node: NodeId, offset: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if let Some(mut file) = self.whole.get(&node) {
            file.seek(SeekFrom::Start(offset))?;
            file.take(ANSWER_BYTES).read_to_end(&mut bytes)?;
        }
        Ok(bytes)
    }
}
