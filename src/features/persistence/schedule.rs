//! Starts the snapshots that are due: at save points, when the append-only file has grown, and
//! those that were asked for while another was running.

use std::time::Duration;

use super::save::{self, SaveMode};
use super::snapshot::{Purpose, SnapshotPermit};
use super::{Attempts, Persistence, aof};
use crate::base::clock;
use crate::io::service::{until, within};
use crate::state::admission_flags::AdmissionFlag;

const PERIOD: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(5);

pub async fn run(persistence: &'static Persistence) {
    loop {
        let permit = || {
            let purpose = due(persistence)?;
            Some((purpose, SnapshotPermit::try_new(persistence, purpose).ok()?))
        };
        match within(PERIOD, until(permit)).await {
            Some((Purpose::Rewrite, permit)) => _ = aof::rewrite(persistence, &permit).await,
            Some((_, permit)) => {
                _ = save::save(persistence, &permit, SaveMode::Background, || ()).await
            }
            None => {}
        }
    }
}

fn due(persistence: &Persistence) -> Option<Purpose> {
    let admission_flags = persistence.core.admission_flags.raised();
    if admission_flags.is_loading() || admission_flags.has(AdmissionFlag::Stopping) {
        return None;
    }
    let settings = &persistence.core.config().persistence;
    let needs_rewrite = persistence.aof.needs_rewrite(settings);
    let is_pressing = persistence.aof.state().depends_on_rewrite();
    let status = persistence.status();
    // While the files are sound, each failed rewrite adds an increment, so their pauses grow.
    let backoff = Duration::from_secs(1 << status.rewrites.failures_in_a_row.min(12)) / 2;
    let rewrite_retry = if is_pressing { backoff.min(RETRY) } else { backoff };
    if status.rewrites.is_scheduled || (needs_rewrite && may_retry(&status.rewrites, rewrite_retry))
    {
        return Some(Purpose::Rewrite);
    }
    if status.is_flush_unsaved {
        return Some(Purpose::Flush);
    }
    let changes = persistence.changes().saturating_sub(status.saved_changes);
    let seconds = (clock::now().unix.0 - status.saved_at.0) / 1000;
    let is_at_point =
        settings.save_points.iter().any(|it| changes >= it.changes && seconds >= it.seconds);
    // Writes are refused after a failure, so no further change would bring a save point about.
    let wants_save = is_at_point || admission_flags.has(AdmissionFlag::SaveFailed);
    (status.saves.is_scheduled || (wants_save && may_retry(&status.saves, RETRY)))
        .then_some(Purpose::Save)
}

fn may_retry(attempts: &Attempts, pause: Duration) -> bool {
    attempts.failures_in_a_row == 0 || attempts.since_start().is_none_or(|since| since > pause)
}

impl Persistence {
    pub fn save_soon_if_configured(&self) {
        if !self.core.config().persistence.save_points.is_empty() {
            self.status().is_flush_unsaved = true;
            self.core.service.wake();
        }
    }
}
