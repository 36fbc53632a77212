//! The readers of `vtctl import`.

use std::path::Path;

use vtsim_formats::read_text;
use vtsim_import::{Variables, import_text, parse_env_file};

use crate::Target;

pub const COMPOSE: Target = Target {
    name: "compose",
    check: imports,
    seeds: || vec![include_bytes!("../seeds/compose.yaml").into()],
};

pub const CONTAINERLAB: Target = Target {
    name: "containerlab",
    check: imports,
    seeds: || vec![include_bytes!("../seeds/lab.clab.yml").into()],
};

pub const CORE_SESSION: Target = Target {
    name: "core-session",
    check: imports,
    seeds: || vec![include_bytes!("../seeds/session.xml").into()],
};

pub const SHADOW: Target = Target {
    name: "shadow",
    check: imports,
    seeds: || vec![include_bytes!("../seeds/shadow.yaml").into()],
};

pub const ENV_FILE: Target = Target {
    name: "env-file",
    check: |input| {
        let Ok(text) = read_text(Ok(input), 1) else {
            return false;
        };
        let variables = parse_env_file(&text);
        let is_name = |name: &String| !name.is_empty() && !name.contains('=');
        variables
            .inspect(|variables| assert!(variables.keys().all(is_name)))
            .is_ok()
    },
    seeds: || {
        vec![
            b"# c\nexport A=1 # d\nB=\"${A:-x}\\n\nmore\"\nC='$A\\''\nD: ${E-${A:+y}}$$\nF\n"
                .into(),
        ]
    },
};

/// A refusal has a cause and names one of the lines. Anything else is TOML in which the input's
/// text has made no key of its own, and which has each note as a comment.
fn imports(input: &[u8]) -> bool {
    let Ok(text) = read_text(Ok(input), 1) else {
        return false;
    };
    let file = Path::new("/nonexistent/input");
    let destination = Path::new("/nonexistent/scenario.toml");
    let import = match import_text(&text, file, destination, &Variables::new()) {
        Ok(import) => import,
        Err(error) => {
            let lines = 1..=text.lines().count() + 1;
            assert!(error.file != file || error.line.is_some_and(|line| lines.contains(&line)));
            assert!(!error.cause.is_empty());
            return false;
        }
    };
    let scenario: toml::Table = import.scenario.parse().expect("it is TOML");
    let sections = [
        "stop", "seed", "strict", "network", "topology", "wireless", "node", "switch", "link",
    ];
    assert!(scenario.keys().all(|key| sections.contains(&key.as_str())));
    for note in import.notes.iter().filter(|note| note.file == file) {
        assert!(
            import
                .scenario
                .contains(&format!("# NOTE input:{}:", note.line))
        );
    }
    vtsim_scenario::parse(&import.scenario, destination).is_ok()
}
