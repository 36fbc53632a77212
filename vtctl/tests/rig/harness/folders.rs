//! Compares the folders of two runs.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

/// Without what depends on real time, or on when Dom0 happened to look at the clocks.
fn files_in(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in walkdir::WalkDir::new(folder) {
        let path = entry.unwrap().into_path();
        let name = path.strip_prefix(folder).unwrap();
        let bytes = match name.to_str().unwrap() {
            "progress.csv" | "report.html" => continue,
            "summary.json" => {
                let mut summary: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
                summary["wall_s"].take();
                summary["max_spread_ns"].take();
                format!("{summary:#}").into()
            }
            _ if path.is_file() => fs::read(&path).unwrap(),
            _ => Vec::new(),
        };
        files.insert(name.into(), bytes);
    }
    files
}

#[track_caller]
pub fn assert_same_files(folder: &Path, reference: &Path) {
    let (found, expected) = (files_in(folder), files_in(reference));
    assert_eq!(
        Vec::from_iter(found.keys()),
        Vec::from_iter(expected.keys())
    );
    for ((name, found), expected) in found.iter().zip(expected.values()) {
        if found != expected {
            let texts = [found, expected].map(|bytes| String::from_utf8_lossy(bytes));
            let first = texts[0].lines().zip(texts[1].lines()).find(|(a, b)| a != b);
            let lengths = [found.len(), expected.len()];
            panic!("{name:?} has {lengths:?} bytes, and differs at {first:.200?}");
        }
    }
}
