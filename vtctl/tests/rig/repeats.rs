use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use crate::harness::*;

const SCENARIO: &str = r#"
    [[node]]
    name = "n"
    count = 2
    vcpus = 2
    programs = ["vtsim-probe"]
    services = ["httpd -f -h /bin"]
    run = """
        head -c 16 /dev/urandom | md5sum
        sleep 0.1
        wget -q -O - http://n$((3 - VT_INDEX))/busybox | md5sum
        vtsim-probe hop 3; vtsim-probe date; sleep 0.1
    """
"#;

#[test]
fn a_seed_repeats_and_another_does_not() {
    // Side by side, so that each is the other's load.
    let mut runs = [
        Run::start(SCENARIO, &["--verify"]),
        Run::start(SCENARIO, &["--seed", "2"]),
    ];
    runs.iter_mut().for_each(Run::pass);
    assert!(
        runs[0]
            .printed("stdout")
            .contains("a second run was identical")
    );
    assert!(runs[0].frames().len() > 1000);
    let outputs = runs
        .iter()
        .flat_map(|run| ["n1", "n2"].map(|node| run.stdout(node)));
    let streams: BTreeSet<String> = outputs.map(|text| text[..32].to_owned()).collect();
    assert_eq!(streams.len(), 4);

    // From another folder, without --verify, and from a boot of its own.
    let mut unsaved = vtctl();
    unsaved.env("VTSIM_SAVED_GIB", "0");
    let mut again = Run::start_from(unsaved, SCENARIO, &["--frames"], &[]);
    again.pass();
    for file in [
        "frames.csv",
        "nodes/n1/stdout",
        "nodes/n2/stdout",
        "nodes/n2/console.log",
    ] {
        assert!(again.file(file) == runs[0].file(file), "{file}");
    }
}

#[test]
fn verify_names_the_first_difference() {
    let mut run = Run::start(
        "[[node]]\nname = 'a'\nrun = 'true'",
        &["--verify", "--rig", "fast"],
    );
    run.finish(1, "passed");
    assert!(
        run.printed("stderr")
            .contains("differ first at nodes/a/console.log:"),
        "{}",
        run.printed("stderr")
    );
}

#[test]
fn a_saved_rig_serves_other_commands_and_is_replaced_if_damaged() {
    std::sync::LazyLock::force(&PROGRAMS);
    let cache = tempfile::tempdir().unwrap();
    for part in fs::read_dir(vtsim_rig::cache_folder().unwrap())
        .unwrap()
        .flatten()
        .filter(|part| part.file_name() != "saved")
    {
        symlink(part.path(), cache.path().join(part.file_name())).unwrap();
    }
    let run_and_find_saved = |word: &str| {
        let mut command = vtctl();
        command
            .env("VTSIM_CACHE", cache.path())
            .env("VTSIM_SAVED_GIB", "1");
        let mut run = Run::start_from(
            command,
            &format!("[[node]]\nname = 'a'\nrun = 'echo {word}'"),
            &[],
            &[],
        );
        run.pass();
        assert_eq!(run.stdout("a").trim(), word);
        assert!(
            run.file("nodes/a/console.log").contains("Linux version")
                && run.file("rig.log").contains("NSX")
        );
        let saved: Vec<_> = fs::read_dir(cache.path().join("saved"))
            .unwrap()
            .flatten()
            .collect();
        assert_eq!(saved.len(), 1);
        (
            fs::File::options()
                .write(true)
                .open(saved[0].path())
                .unwrap(),
            run.printed("stderr"),
        )
    };
    let inode = |file: &fs::File| file.metadata().unwrap().ino();
    let (first, second) = (run_and_find_saved("one").0, run_and_find_saved("two").0);
    assert_eq!(inode(&first), inode(&second));

    first.set_len(10 << 20).unwrap();
    let (third, printed) = run_and_find_saved("three");
    assert!(
        printed.contains("damaged") && inode(&third) != inode(&first),
        "{printed}"
    );
}
