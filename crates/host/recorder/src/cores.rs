//! Writes the core files that the nodes send, and says where they are.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use vtsim_plan::{NodeId, Scenario};
use vtsim_protocol::cores::{CorePiece, MAX_CORES_PER_NODE};
use vtsim_results::files::{CORES, NODES};
use vtsim_results::{Warning, WarningKind, how_it_ended};

use crate::lengths::Lengths;
use crate::warnings::quoted;

/// No node has more memory, and the zeros are bounded too.
const MAX_CORE_BYTES: u64 = 1 << 40;

#[derive(Clone, Default)]
pub struct Cores(BTreeMap<NodeId, OfNode>);

#[derive(Clone, Default)]
struct OfNode {
    /// Over all its restarts.
    kept: Vec<Core>,
    /// The last of those, until it is whole.
    file: Option<PathBuf>,
}

#[derive(Clone)]
struct Core {
    file_name: String,
    program: String,
    signal: u8,
    is_whole: bool,
}

impl Cores {
    /// `folder` is the one for this node's cores. The node may have forged the piece.
    pub fn write(
        &mut self,
        id: NodeId,
        piece: CorePiece,
        folder: &Path,
        lengths: &mut Lengths,
    ) -> io::Result<()> {
        let node = self.0.entry(id).or_default();
        let mut open = |path: &Path| {
            lengths.note(path)?;
            File::options().write(true).open(path)
        };
        match (piece, &node.file, node.kept.last_mut()) {
            (
                CorePiece::Begin {
                    program,
                    pid,
                    signal,
                },
                ..,
            ) => {
                node.file = None;
                if node.kept.len() < MAX_CORES_PER_NODE {
                    node.begin(program, pid, signal, folder, lengths)?;
                }
            }
            (CorePiece::Bytes { offset, bytes }, Some(file), _) if offset < MAX_CORE_BYTES => {
                open(file)?.write_all_at(&bytes, offset)?;
            }
            (CorePiece::End { length }, Some(file), Some(core)) if length < MAX_CORE_BYTES => {
                open(file)?.set_len(length)?;
                (core.is_whole, node.file) = (true, None);
            }
            _ => {}
        }
        Ok(())
    }

    pub fn lines(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        self.0.iter().filter_map(|(&id, node)| {
            let ((first, others), name) = (node.kept.split_first()?, &scenario.node(id).name);
            let text = format!(
                "{} {}, and left {NODES}/{name}/{CORES}/{}{}{}",
                quoted(&first.program),
                how_it_ended(first.signal.saturating_add(128)),
                first.file_name,
                if first.is_whole {
                    " for gdb"
                } else {
                    ", which is cut short"
                },
                match others.len() {
                    0 => String::new(),
                    more => format!("; that folder has {more} more"),
                }
            );
            let group = scenario.group_name(id);
            Some(WarningKind::Core { group }.about(name, &text))
        })
    }
}

impl OfNode {
    /// The file is private, since it has all that the program knew.
    fn begin(
        &mut self,
        program: String,
        pid: u32,
        signal: u8,
        folder: &Path,
        lengths: &mut Lengths,
    ) -> io::Result<()> {
        let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || "-_.".contains(*letter);
        let plain: String = program.chars().filter(is_plain).take(15).collect();
        let mut file_name = format!("core.{plain}.{pid}");
        // After a restart an id may come again.
        if self.kept.iter().any(|core| core.file_name == file_name) {
            file_name += &format!(".{}", self.kept.len());
        }
        if !folder.exists() {
            lengths.note(folder)?;
            fs::create_dir_all(folder)?;
        }
        let path = folder.join(&file_name);
        lengths.note(&path)?;
        let mut options = File::options();
        options.write(true).create(true).truncate(true).mode(0o600);
        options.open(&path)?;
        self.file = Some(path);
        self.kept.push(Core {
            file_name,
            program,
            signal,
            is_whole: false,
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use vtsim_undo::Rewind;

    use super::*;

    #[test]
    fn only_a_few_are_kept_under_names_of_their_own_inside_the_folder() {
        let (folder, mut cores) = (tempfile::tempdir().unwrap(), Cores::default());
        let mut lengths = Lengths::default();
        for round in 0..9 {
            lengths.checkpoint(round.into()).unwrap();
            let begin = CorePiece::Begin {
                program: "../a b".into(),
                pid: 7,
                signal: 11,
            };
            let bytes = |offset| CorePiece::Bytes {
                offset,
                bytes: vec![round],
            };
            for piece in [
                begin,
                bytes(1),
                bytes(u64::MAX),
                CorePiece::End { length: 3 },
            ] {
                cores
                    .write(NodeId(0), piece, folder.path(), &mut lengths)
                    .unwrap();
            }
        }
        assert_eq!(fs::read_dir(&folder).unwrap().count(), MAX_CORES_PER_NODE);
        let last = folder.path().join("core...ab.7.4");
        assert_eq!(fs::read(last).unwrap(), [0, 4, 0]);
        lengths.rewind(2).unwrap();
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    }
}
