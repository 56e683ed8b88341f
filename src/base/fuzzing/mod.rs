//! What a fuzz target is made of. `app/fuzzing` lists the targets.

mod choices;
pub mod wire;

pub use choices::Choices;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs to start from, which reach as much as they can.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Tells of a step when scripts/fuzz replays an input, whose bytes alone say little.
pub fn trace<T: std::fmt::Display>(step: impl FnOnce() -> T) {
    static IS_ON: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| std::env::var_os("SHARDIS_FUZZ_TRACE").is_some());
    if *IS_ON {
        eprintln!("{}", step());
    }
}
