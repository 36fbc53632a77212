//! libFuzzer on the target that VTSIM_FUZZ names. `scripts/fuzz` starts it.

#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use vtsim_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("VTSIM_FUZZ").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name);
    target.expect("VTSIM_FUZZ names a target")
});

fn plant_seeds() {
    let corpus = env::var("VTSIM_CORPUS").expect("VTSIM_CORPUS names a folder");
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(format!("{corpus}/seed{number}"), seed).expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| {
    (TARGET.check)(input);
});
