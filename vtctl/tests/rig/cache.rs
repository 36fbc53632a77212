use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::process::Command;
use std::sync::LazyLock;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::harness::*;

/// A cache of the test's own, which borrows the built parts.
struct Cache(TempDir);

impl Cache {
    /// The parts whose name starts with `own` are copies.
    fn with_copies_of(own: &str) -> Self {
        LazyLock::force(&PROGRAMS);
        let cache = TempDir::with_prefix("vtsim cache, ").unwrap();
        let parts = fs::read_dir(vtsim_rig::cache_folder().unwrap())
            .unwrap()
            .flatten();
        for part in parts.filter(|part| part.path().join(".seal").exists()) {
            let place = cache.path().join(part.file_name());
            if part.file_name().to_str().unwrap().starts_with(own) {
                assert!(
                    Command::new("cp")
                        .arg("-r")
                        .args([part.path(), place])
                        .status()
                        .unwrap()
                        .success()
                );
            } else {
                symlink(part.path(), place).unwrap();
            }
        }
        Self(cache)
    }

    /// Empties the file of this name in each part that has it.
    fn damage(&self, name: &str) {
        for part in fs::read_dir(&self.0).unwrap().flatten() {
            if !part.path().is_symlink() && part.path().join(name).exists() {
                File::create(part.path().join(name)).unwrap();
            }
        }
    }

    fn echo(&self, word: &str) -> Run {
        let mut command = vtctl();
        command
            .env("VTSIM_CACHE", self.0.path())
            .env("VTSIM_SAVED_GIB", "1");
        Run::start_from(
            command,
            &format!("[[node]]\nname = 'a'\nrun = 'echo {word}'"),
            &[],
            &[],
        )
    }

    fn saved_rig(&self) -> File {
        let saved: Vec<_> = fs::read_dir(self.0.path().join("saved"))
            .unwrap()
            .flatten()
            .collect();
        assert_eq!(saved.len(), 1);
        File::options().write(true).open(saved[0].path()).unwrap()
    }
}

#[test]
fn two_runs_share_a_damaged_cache_and_a_saved_rig() {
    let cache = Cache::with_copies_of("sched-nsx");
    cache.damage("nsx-core.o");
    let finish = |mut run: Run, word: &str| {
        run.pass();
        assert_eq!(run.stdout("a").trim(), word);
        assert!(
            run.file("nodes/a/console.log").contains("Linux version")
                && run.file("rig.log").contains("NSX")
        );
        run.printed("stderr")
    };
    let (one, two) = (cache.echo("one"), cache.echo("two"));
    let printed = finish(one, "one") + &finish(two, "two");
    assert_eq!(
        printed.matches("is damaged; building it again").count(),
        1,
        "{printed}"
    );

    let (saved, inode) = (cache.saved_rig(), |file: &File| {
        file.metadata().unwrap().ino()
    });
    finish(cache.echo("three"), "three");
    assert_eq!(inode(&cache.saved_rig()), inode(&saved));

    saved.write_all_at(b"damage", 50 << 20).unwrap();
    assert!(finish(cache.echo("four"), "four").contains("the saved rig is damaged"));
    assert_ne!(inode(&cache.saved_rig()), inode(&saved));
}

#[test]
fn a_signal_during_the_set_up_ends_the_build() {
    let cache = Cache::with_copies_of("nnc-daemon");
    cache.damage("nnc-daemon");
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut run = cache.echo("never");
        let cargo = run.child_called("cargo");
        run.signal(signal);
        run.finish(130, "interrupted");
        run.assert_printed("building nnc-daemon");
        assert_group_ends(cargo);
    }
}
