//! What replication does by the clock: heartbeats, timeouts, and freeing an unused backlog.

use std::time::Duration;

use super::Replication;
use super::downstream::Stage;
use super::history::History;
use crate::base::clock;
use crate::io::service::until;

const PERIOD: Duration = Duration::from_millis(250);

pub(super) async fn run(replication: &'static Replication) {
    let (mut pinged_ns, mut needed_ns) = (0, 0);
    loop {
        if replication.state().history.backlog.is_none() {
            until(|| replication.state().history.backlog.as_ref().map(drop)).await;
            (pinged_ns, needed_ns) = (clock::monotonic_ns(), clock::monotonic_ns());
        }
        glommio::timer::sleep(PERIOD).await;
        let config = replication.core.config();
        let settings = &config.replication;
        let is_unused = replication.change_replication(|state| {
            // While writes are paused, whoever paused them waits for the offset to stand still.
            if clock::since(pinged_ns).as_secs() >= settings.ping_period_seconds
                && !replication.core.admission_flags.raised().pauses_writes()
            {
                pinged_ns = clock::monotonic_ns();
                state.inject(&["PING"], &config);
            }
            for replica in state.replicas.values_mut() {
                if matches!(replica.stage, Stage::Online | Stage::AwaitingFirstAck)
                    && replica.sends_acks
                    && replica.lag() > settings.timeout()
                {
                    replica.dismiss("it has been silent for repl-timeout");
                }
            }
            state.trim(&config);
            if !state.replicas.is_empty() || !state.is_fed {
                needed_ns = clock::monotonic_ns();
            }
            let ttl_seconds = settings.backlog_ttl_seconds;
            let is_unused = ttl_seconds > 0 && clock::since(needed_ns).as_secs() >= ttl_seconds;
            if is_unused {
                state.history = History::fresh(state.history.position.offset);
            }
            is_unused
        });
        if is_unused {
            log::info!("The replication backlog is freed after repl-backlog-ttl without replicas");
            replication.switch_feed(|_| ()).await;
        }
    }
}
