//! The last whole copy of each node's /out, for the node to get back when it restarts, and for the
//! run's folder to get back in a rewind.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use tempfile::{NamedTempFile, TempDir, TempPath};
use vtsim_plan::NodeId;
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_protocol::out::OutPiece;
use vtsim_results::RunError;
use vtsim_undo::{Held, Number, UndoMap};

use crate::scratch::private_folder;

const READ_BYTES: u64 = 256 << 10;
const KEEP_OUT: &str = "keep a copy of /out in TMPDIR";

/// The encoded pieces. Its file is not kept open, since thousands of nodes may have one, and goes
/// once no checkpoint has it.
#[derive(Clone)]
struct Copy {
    file: Rc<TempPath>,
    length: u64,
}

#[derive(Clone, Default)]
struct OfNode {
    whole: Option<Copy>,
    partial: Option<Copy>,
}

#[derive(Default)]
pub struct OutCopies {
    nodes: UndoMap<NodeId, OfNode>,
    /// It is made for the first copy.
    folder: Option<TempDir>,
}

impl Copy {
    fn add(&mut self, piece: &OutPiece) -> io::Result<()> {
        let mut bytes = Vec::new();
        encode(piece, &mut bytes).map_err(io::Error::other)?;
        let file = File::options().write(true).open(&*self.file)?;
        file.write_all_at(&bytes, self.length)?;
        self.length += bytes.len() as u64;
        Ok(())
    }

    fn read(&self, offset: u64) -> Result<Vec<u8>, RunError> {
        let (mut bytes, left) = (Vec::new(), self.length.saturating_sub(offset));
        let read = File::open(&*self.file).and_then(|mut file| {
            file.seek(SeekFrom::Start(offset))?;
            file.take(left.min(READ_BYTES)).read_to_end(&mut bytes)
        });
        read.map(|_| bytes).map_err(RunError::io(KEEP_OUT))
    }
}

impl OfNode {
    fn copies(&self) -> impl Iterator<Item = &Copy> {
        self.whole.iter().chain(&self.partial)
    }
}

impl OutCopies {
    pub fn add(&mut self, id: NodeId, piece: &OutPiece) -> Result<(), RunError> {
        if let OutPiece::Begin { is_last, .. } = piece {
            self.nodes.change(id).partial = (!is_last).then(|| self.create()).transpose()?;
        }
        let node = self.nodes.change(id);
        if let Some(copy) = &mut node.partial {
            copy.add(piece).map_err(RunError::io(KEEP_OUT))?;
        }
        if let Some(copy) = node.partial.take_if(|_| *piece == OutPiece::End) {
            node.whole = Some(copy);
        }
        Ok(())
    }

    fn create(&mut self) -> Result<Copy, RunError> {
        let folder = self.folder.take().map_or_else(private_folder, Ok)?;
        let file = NamedTempFile::new_in(self.folder.insert(folder));
        Ok(Copy {
            file: file
                .map_err(RunError::io(KEEP_OUT))?
                .into_temp_path()
                .into(),
            length: 0,
        })
    }

    /// Part of the whole copy. Past its end that is empty.
    pub fn read(&self, id: NodeId, offset: u64) -> Result<Vec<u8>, RunError> {
        let node = self.nodes.entries().get(&id);
        let whole = node.and_then(|node| node.whole.as_ref());
        whole.map_or(Ok(Vec::new()), |copy| copy.read(offset))
    }

    /// Gives `take` the pieces of the whole copy, and those that have come of the next.
    pub fn for_each_piece(
        &self,
        id: NodeId,
        mut take: impl FnMut(OutPiece) -> Result<(), RunError>,
    ) -> Result<(), RunError> {
        let node = self.nodes.entries().get(&id);
        for copy in node.into_iter().flat_map(OfNode::copies) {
            let mut pieces = Decoder::default();
            for part in 0..copy.length.div_ceil(READ_BYTES) {
                pieces.push(&copy.read(part * READ_BYTES)?);
                while let Some(piece) = pieces.pop()? {
                    take(piece)?;
                }
            }
        }
        Ok(())
    }

    pub fn checkpoint(&mut self, number: Number) {
        self.nodes.checkpoint(number);
    }

    /// Returns the nodes that have sent any piece since.
    pub fn rewind(&mut self, number: Number) -> BTreeSet<NodeId> {
        self.nodes.rewind(number)
    }

    pub fn forget(&mut self, number: Number) {
        self.nodes.forget(number);
    }

    pub fn held(&self) -> Held {
        let earlier = self.nodes.earlier_values().flat_map(OfNode::copies);
        let share = |copy: &Copy| copy.length / Rc::strong_count(&copy.file) as u64;
        Held {
            file_bytes: earlier.map(share).sum(),
            ..self.nodes.held()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rewind_brings_back_the_whole_copy_and_the_start_of_the_next() {
        let begin = OutPiece::Begin {
            is_last: false,
            is_in_memory: true,
        };
        let bytes = |byte| OutPiece::Bytes {
            offset: 0,
            bytes: vec![byte; 300 << 10],
        };
        let early = [
            begin.clone(),
            bytes(1),
            OutPiece::End,
            begin.clone(),
            bytes(2),
        ];
        let late = [bytes(3), OutPiece::End, begin, OutPiece::End];
        let (mut copies, id) = (OutCopies::default(), NodeId(1));
        early.iter().for_each(|it| copies.add(id, it).unwrap());
        copies.checkpoint(0);
        late.iter().for_each(|it| copies.add(id, it).unwrap());
        assert!(copies.held().file_bytes > 600 << 10);
        assert_eq!(copies.rewind(0), [id].into());
        let mut pieces = Vec::new();
        let collected = copies.for_each_piece(id, |piece| {
            pieces.push(piece);
            Ok(())
        });
        assert!(collected.is_ok() && pieces == early);
        let files = std::fs::read_dir(copies.folder.as_ref().unwrap()).unwrap();
        assert_eq!(files.count(), 2);
    }
}
