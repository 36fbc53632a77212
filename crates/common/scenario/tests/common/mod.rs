use vtsim_plan::Scenario;

/// Loads a scenario that has a file called `data` beside it.
pub fn load_with(scenario: &str, data: &str) -> Result<Scenario, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s.toml");
    std::fs::write(&path, scenario).unwrap();
    std::fs::write(folder.path().join("data"), data).unwrap();
    vtsim_scenario::load(&path).map_err(|error| error.cause)
}

/// There is a note for each of `parts`, which it contains, and no other.
#[track_caller]
pub fn assert_notes(plan: &Scenario, parts: &[&str]) {
    let notes = &plan.notes;
    assert!(
        notes.len() == parts.len()
            && notes
                .iter()
                .zip(parts)
                .all(|(note, part)| note.contains(part)),
        "expected {parts:?} in {notes:#?}"
    );
}
