//! The manual's listings and links, which need no rig. `rig/tutorial.rs` runs the tutorial's commands.

use std::fs;
use std::path::{Path, PathBuf};

fn top() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The files of a folder that have one of these extensions.
fn files_in(folder: &str, extensions: &[&str]) -> Vec<PathBuf> {
    let entries = fs::read_dir(top().join(folder)).unwrap();
    let is_wanted = |path: &PathBuf| {
        let extension = path.extension().unwrap_or_default();
        extensions.iter().any(|&wanted| extension == wanted)
    };
    let paths = entries.map(|entry| entry.unwrap().path());
    let files: Vec<PathBuf> = paths.filter(is_wanted).collect();
    assert!(!files.is_empty(), "{folder}");
    files
}

/// The lines of a page that are outside its fenced blocks.
fn prose(page: &str) -> Vec<&str> {
    let mut is_fenced = false;
    let mut lines = Vec::new();
    for line in page.lines() {
        if line.trim_start().starts_with("```") {
            is_fenced = !is_fenced;
        } else if !is_fenced {
            lines.push(line);
        }
    }
    lines
}

/// The anchor of each heading, as GitHub makes it.
fn anchors(page: &str) -> Vec<String> {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase();
        let is_kept = |c: &char| c.is_alphanumeric() || matches!(c, ' ' | '-' | '_');
        let kept: String = title.chars().filter(is_kept).collect();
        kept.replace(' ', "-")
    };
    let lines = prose(page).into_iter();
    let headings = lines.filter(|line| line.starts_with('#'));
    headings.map(anchor).collect()
}

/// The targets of a page's links and pictures that lead to no file, or to no heading in it.
fn broken_links(path: &Path) -> Vec<String> {
    let resolves = |target: &str| {
        let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
        let file = match file {
            "" => path.to_owned(),
            _ => path.parent().unwrap().join(file),
        };
        match anchor {
            "" => file.exists(),
            _ => fs::read_to_string(file).is_ok_and(|page| anchors(&page).contains(&anchor.into())),
        }
    };
    let page = fs::read_to_string(path).unwrap();
    prose(&page)
        .into_iter()
        .flat_map(|line| line.split("](").skip(1))
        .map(|rest| rest.split(')').next().unwrap())
        .filter(|target| !target.contains("://") && !resolves(target))
        .map(String::from)
        .collect()
}

#[test]
fn every_link_in_the_manual_resolves() {
    let mut broken = Vec::new();
    for page in [files_in("", &["md"]), files_in("docs", &["md"])].concat() {
        for target in broken_links(&page) {
            broken.push(format!("{}: {target}", page.display()));
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn a_link_to_a_missing_file_or_heading_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("page.md");
    let text = "# The run's `/out`\n\
                [a](#the-runs-out) [b](page.md#the-runs-out) [c](https://example.org/#x)\n\
                ```sh\n# comment\n[d](fenced.md)\n```\n\
                [e](gone.md) ![f](gone.png) [g](page.md#comment)\n";
    fs::write(&page, text).unwrap();
    assert_eq!(
        broken_links(&page),
        ["gone.md", "gone.png", "page.md#comment"]
    );
}

#[test]
fn the_tutorial_lists_its_files_as_they_are() {
    let tutorial = fs::read_to_string(top().join("docs/tutorial.md")).unwrap();
    let mut files = files_in("examples/tutorial", &["c", "toml", "txt"]);
    files.push(top().join("examples/ping.toml"));
    for file in files {
        // A listing is the fenced block that follows a link to its file.
        let name = file.strip_prefix(top()).unwrap().display();
        let (_, rest) = tutorial
            .split_once(&format!("](../{name})\n\n```"))
            .unwrap_or_else(|| panic!("the tutorial does not list {name}"));
        let (_language, rest) = rest.split_once('\n').unwrap();
        let (listing, _) = rest.split_once("```").unwrap();
        assert_eq!(listing, fs::read_to_string(&file).unwrap(), "{name}");
    }
}
