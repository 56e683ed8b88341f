//! Chooses which calls of one command a thread times.
//!
//! Two reads of the clock cost more than half of a GET. So a *light* command, whose work is in
//! proportion to its request, its reply or the memory that it frees, is timed in full only while
//! it is rare or has just been slow. Beyond that its calls are drawn at random.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use shardis_shard::command::{Flag, Spec};

/// The calls in a tick that are all timed.
const FIRST_CALLS: u32 = 64;
/// Later ones are skipped in runs shorter than this. A fixed stride would fall in step with
/// pipelines, whose first command is the slowest.
const SKIPS_LIMIT: u32 = 128;

/// Only its own thread uses it. The atomics let it lie beside counts that others read.
#[derive(Default)]
pub struct Sampler {
    skips: AtomicU32,
    tick: AtomicU32,
    drawn_in_tick: AtomicU32,
    is_light: bool,
}

impl Sampler {
    pub fn new(spec: &Spec) -> Self {
        Self { is_light: spec.has_any([Flag::Fast, Flag::Light]), ..Self::default() }
    }

    /// Whether the next call is timed.
    #[inline]
    pub fn draw(&self, tick: &AtomicU32) -> bool {
        let Some(skips) = self.skips.load(Relaxed).checked_sub(1) else {
            self.plan(tick.load(Relaxed));
            return true;
        };
        self.skips.store(skips, Relaxed);
        false
    }

    #[cold]
    fn plan(&self, tick: u32) {
        if !self.is_light {
            return;
        }
        let earlier =
            if self.tick.load(Relaxed) == tick { self.drawn_in_tick.load(Relaxed) } else { 0 };
        self.tick.store(tick, Relaxed);
        self.drawn_in_tick.store(FIRST_CALLS.min(earlier + 1), Relaxed);
        if earlier == FIRST_CALLS {
            self.skips.store(fastrand::u32(..SKIPS_LIMIT), Relaxed);
        }
    }

    /// Times the next calls in full.
    pub fn restart(&self) {
        self.skips.store(0, Relaxed);
        self.drawn_in_tick.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::registry::Registry;

    fn drawn(sampler: &Sampler, tick: u32, calls: u32) -> u32 {
        (0..calls).map(|_| u32::from(sampler.draw(&tick.into()))).sum()
    }

    fn sampler_of(name: &str) -> Sampler {
        Sampler::new(&Registry::get().find(name.as_bytes()).expect(name).spec)
    }

    #[test]
    fn a_light_command_is_timed_in_full_only_while_it_is_rare() {
        fastrand::seed(1);
        for name in ["get", "set", "hgetall", "exec"] {
            let sampler = sampler_of(name);
            (0..3).for_each(|tick| assert_eq!(drawn(&sampler, tick, FIRST_CALLS), FIRST_CALLS));
            assert!((70..140).contains(&drawn(&sampler, 2, 6400)), "{name}");
            sampler.restart();
            assert_eq!(drawn(&sampler, 2, FIRST_CALLS), FIRST_CALLS);
        }
    }

    #[test]
    fn any_other_command_is_always_timed() {
        assert_eq!(drawn(&sampler_of("sort"), 0, 1000), 1000);
    }
}
