//! Runs a plan a second time and finds the first difference from the first run.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::Value;
use vtsim_netmodel::stable_hash;
use vtsim_plan::Plan;
use vtsim_results::files::{FRAMES, LINKS, NODES, SUMMARY, TCP};

use crate::options::Options;
use crate::run::run;
use crate::sparse::SparseFile;
use vtsim_recorder::SECOND_RUN;
use vtsim_results::RunError;

/// Lines are compared in pieces, so that a file with no line breaks needs little memory.
const PIECE_BYTES: u64 = 200;
const DISK_BLOCK_BYTES: usize = 4096;
const MAX_READ_HOLE_BYTES: u64 = 1 << 20;

/// `first` are the options of a finished run, which must have logged its frames.
pub fn verify(plan: &Plan, first: &Options) -> Result<Option<String>, RunError> {
    let folder = tempfile::Builder::new()
        .prefix(SECOND_RUN)
        .rand_bytes(0)
        .tempdir_in(&first.recording.out);
    let folder = folder.map_err(RunError::writing(&first.recording.out))?;
    let mut second = first.clone();
    (second.recording.out, second.recording.quiet) = (folder.path().into(), true);
    let record = run(plan, &second)?
        .ok_or_else(|| RunError::BadInput("only a run on one rig can be verified".into()))?;
    record.error.map_or(Ok(()), Err)?;
    first_difference(&first.recording.out, folder.path())
        .map_err(RunError::io("compare the two runs"))
}

fn first_difference(first: &Path, second: &Path) -> io::Result<Option<String>> {
    let mut files = Vec::from([FRAMES, LINKS].map(PathBuf::from));
    files.extend(first.join(TCP).exists().then(|| TCP.into()));
    for entry in walkdir::WalkDir::new(first.join(NODES)).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() {
            files.extend(entry.path().strip_prefix(first).map(Path::to_owned));
        }
    }
    for file in files {
        let open = |run: &Path| File::open(run.join(&file)).map(BufReader::new);
        let difference = if !second.join(&file).is_file() {
            Some(" only the first run has it".into())
        } else if is_sparse(&first.join(&file))? {
            compare_blocks(&first.join(&file), &second.join(&file))?
        } else {
            compare(open(first)?, open(second)?)?
        };
        if let Some(difference) = difference {
            return Ok(Some(format!("{}:{difference}", file.display())));
        }
    }
    let summary = |run: &Path| -> io::Result<String> {
        let mut summary: Value = serde_json::from_slice(&fs::read(run.join(SUMMARY))?)?;
        summary["wall_s"] = serde_json::json!({"boot": 0, "run": 0});
        Ok(format!("{summary:#}"))
    };
    let difference = compare(summary(first)?.as_bytes(), summary(second)?.as_bytes())?;
    Ok(difference.map(|difference| format!("{SUMMARY}:{difference}")))
}

fn is_sparse(file: &Path) -> io::Result<bool> {
    let metadata = file.metadata()?;
    Ok(metadata.len() > metadata.blocks() * 512 + MAX_READ_HOLE_BYTES)
}

/// A disk, or a file from /out, may be far too large to read with its holes.
fn compare_blocks(first: &Path, second: &Path) -> io::Result<Option<String>> {
    let blocks = |path: &Path| -> io::Result<BTreeSet<(u64, u64)>> {
        let mut hashes = BTreeSet::new();
        SparseFile(File::open(path)?).for_each_run(|start, bytes| {
            let offsets = (start..).step_by(DISK_BLOCK_BYTES);
            let blocks = bytes.chunks(DISK_BLOCK_BYTES);
            hashes.extend(offsets.zip(blocks.map(|block| stable_hash(block.iter().copied()))));
            io::Result::Ok(())
        })?;
        Ok(hashes)
    };
    let (ours, theirs) = (blocks(first)?, blocks(second)?);
    let first = ours.symmetric_difference(&theirs).next();
    Ok(first.map(|(offset, _)| format!(" the block at byte {offset}")))
}

fn compare(mut first: impl BufRead, mut second: impl BufRead) -> io::Result<Option<String>> {
    let mut line = 1;
    loop {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        first
            .by_ref()
            .take(PIECE_BYTES)
            .read_until(b'\n', &mut ours)?;
        second
            .by_ref()
            .take(PIECE_BYTES)
            .read_until(b'\n', &mut theirs)?;
        if ours != theirs {
            let (ours, theirs) = (ours.escape_ascii(), theirs.escape_ascii());
            return Ok(Some(format!(
                "{line}\n  first run:  {ours}\n  second run: {theirs}"
            )));
        }
        match ours.last() {
            None => return Ok(None),
            Some(last) => line += u64::from(*last == b'\n'),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run_folder(output: &str, summary: &str) -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir_all(folder.path().join("nodes/a")).unwrap();
        for (name, text) in [
            (FRAMES, ""),
            (LINKS, ""),
            ("nodes/a/stdout", output),
            (SUMMARY, summary),
        ] {
            fs::write(folder.path().join(name), text).unwrap();
        }
        folder
    }

    #[test]
    fn everything_but_wall_time_must_be_equal() {
        let first = run_folder("a\nb\n", r#"{"wall_s": 1, "seed": 1}"#);
        let differs = |output, summary| {
            first_difference(first.path(), run_folder(output, summary).path()).unwrap()
        };
        assert_eq!(differs("a\nb\n", r#"{"wall_s": 2, "seed": 1}"#), None);
        assert!(
            differs("a\nb\n", r#"{"wall_s": 1, "seed": 2}"#)
                .unwrap()
                .starts_with("summary.json:")
        );
        assert_eq!(
            differs("a\nb\nc", "{}").unwrap(),
            "nodes/a/stdout:3\n  first run:  \n  second run: c"
        );
    }
}
