//! The task that syncs the append-only file. One fsync covers all that was written during the last.

use std::time::Duration;

use super::writer::describe;
use crate::base::clock;
use crate::config::settings::persistence::Fsync;
use crate::features::persistence::Persistence;
use crate::io::service::{blocking, until, within};
use crate::state::monitoring::latency::Event;

const FSYNC_PERIOD: Duration = Duration::from_secs(1);
const FSYNC_DELAYED: Duration = Duration::from_secs(2);

const FSYNC_ALWAYS: Event = Event {
    name: "aof-fsync-always",
    advice: "Replies waited for a slow fsync of the append-only file. Use a faster disk, or appendfsync everysec with WAITAOF after the writes that must not be lost.",
};

pub async fn run_syncer(persistence: &'static Persistence) {
    let aof = &persistence.aof;
    let is_urgent = || aof.state().fsync == Fsync::Always;
    loop {
        let (file, written) = until(|| {
            let settings = &persistence.core.config().persistence;
            let is_excused =
                settings.skips_fsync_while_saving && persistence.status().snapshot.is_some();
            let mut state = aof.state();
            let written = state.offsets.written;
            let is_due = written > state.offsets.synced
                && state.lasting_failure.is_none()
                && state.fsync != Fsync::No;
            let file = state.increment.clone().filter(|_| is_due)?;
            if is_excused {
                // Replies go on, but WAITAOF waits for the fsync that follows the snapshot.
                state.offsets.excused = written;
                persistence.publish_commits(&mut state);
                return None;
            }
            state.is_syncing = true;
            Some((file, written))
        })
        .await;
        let started_ns = clock::monotonic_ns();
        let result = blocking(move || file.sync_data()).await;
        let duration = clock::since(started_ns);
        if is_urgent() {
            persistence.core.monitoring.latency.report(&FSYNC_ALWAYS, duration);
        }
        persistence.change_aof(|state| {
            state.is_syncing = false;
            state.delayed_fsyncs += u64::from(duration > FSYNC_DELAYED);
            match result {
                Ok(()) => state.offsets.synced = state.offsets.synced.max(written),
                // The kernel may have dropped the pages, and would not report that again.
                Err(error) => {
                    log::warn!("Cannot fsync the AOF file: {error}. Writes are refused until it has been rewritten");
                    (state.lasting_failure, state.has_lost_sync) = (Some(describe(&error)), true);
                }
            }
        });
        within(FSYNC_PERIOD.saturating_sub(duration), until(|| is_urgent().then_some(()))).await;
    }
}
