//! How long a replica waits before it connects again.
//!
//! Each full sync costs the primary a snapshot, or a fork, so the pause doubles for as long as they
//! are in vain.

use std::time::Duration;

const PAUSE_MIN: Duration = Duration::from_secs(1);
const PAUSE_MAX: Duration = Duration::from_secs(60);

/// How a link ended.
#[derive(Clone, Copy)]
pub(super) enum Ending {
    /// Before the primary had begun a sync.
    Unanswered,
    FailedSync,
    /// Its stream could not be applied, after this long. Only a full sync can follow.
    FailedStream(Duration),
    /// It had been working.
    Cut,
}

#[derive(Default)]
pub(super) struct Backoff(Duration);

impl Backoff {
    pub fn pause_after(&mut self, ending: Ending) -> Duration {
        self.0 = match ending {
            Ending::Unanswered => return PAUSE_MIN,
            Ending::Cut => Duration::ZERO,
            Ending::FailedStream(lasted) if lasted >= PAUSE_MAX => PAUSE_MIN,
            Ending::FailedSync | Ending::FailedStream(_) => {
                (2 * self.0).clamp(PAUSE_MIN, PAUSE_MAX)
            }
        };
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::Ending::*;
    use super::*;

    #[test]
    fn the_pause_doubles_to_a_minute_until_a_link_has_worked() {
        let mut backoff = Backoff::default();
        let mut pauses = |endings: &[Ending]| {
            Vec::from_iter(endings.iter().map(|&ending| backoff.pause_after(ending).as_secs()))
        };
        assert_eq!(pauses(&[FailedSync; 8]), [1, 2, 4, 8, 16, 32, 60, 60]);
        assert_eq!(pauses(&[Unanswered, FailedSync, Cut, FailedSync]), [1, 60, 0, 1]);
        assert_eq!(pauses(&[FailedStream(PAUSE_MIN), FailedStream(PAUSE_MAX)]), [2, 1]);
    }
}
