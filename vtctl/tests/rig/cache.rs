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
        // As a user who is not root, whoever runs the tests.
        let mut command = Command::new("unshare");
        command
            .args(["--map-user=1000", "--map-group=1000"])
            .arg(vtctl().get_program());
        command
            .env("VTSIM_CACHE", self.0.path())
            .env("VTSIM_SAVED_GIB", "1");
        // Each word makes another program, at another date, and they all share one boot.
        Run::start_from(
            command,
            "start_date = 'now'\n[[node]]\nname = 'a'\nprograms = ['./say']\nrun = 'say'",
            &[],
            &[("say", format!("#!/bin/sh\necho {word}").as_bytes())],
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
    let cache = Cache::with_copies_of("userland");
    cache.damage("bin/nft");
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
fn a_signal_ends_a_build_and_the_next_run_makes_the_same_rig() {
    let cache = Cache::with_copies_of("busybox");
    cache.damage("busybox");
    let work = cache.0.path().join("work");
    let is_unpacking = || work.join("trixie/usr/bin/bash").exists();
    let is_compiling = || {
        fs::read_to_string(work.join("logs/busybox.log")).is_ok_and(|log| log.contains("  CC  "))
    };
    let moments: [&dyn Fn() -> bool; 2] = [&is_unpacking, &is_compiling];
    for (signal, has_come) in [Signal::SIGINT, Signal::SIGTERM].into_iter().zip(moments) {
        let mut run = cache.echo("never");
        run.wait_for("the build", |_| has_come());
        let recipe = run.child_called("sh");
        run.signal(signal);
        run.finish(130, "interrupted");
        run.assert_printed("building BusyBox");
        assert_group_ends(recipe);
    }

    // This BusyBox is built in another place, at another time, by another user.
    let mut run = cache.echo("mended");
    run.pass();
    assert_eq!(run.summary()["rig_id"], parts().id().unwrap());
}
