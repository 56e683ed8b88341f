//! Hands libFuzzer's inputs to the target that `SHARDIS_FUZZ_TARGET` names, after writing its seeds
//! to the folder `SHARDIS_FUZZ_CORPUS`. Without a target, it lists them.
//! See docs/internals/fuzzing.md.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use shardis::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("SHARDIS_FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0)
    };
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        eprintln!("there is no target {name}");
        process::exit(2)
    })
});

fn write_seeds(target: &Target) {
    let Some(folder) = env::var_os("SHARDIS_FUZZ_CORPUS") else { return };
    for (number, seed) in (target.seeds)().into_iter().enumerate() {
        let path = Path::new(&folder).join(format!("seed-{number}"));
        fs::write(path, seed).expect("a writable corpus");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(&TARGET), |input: &[u8]| (TARGET.run)(input));
