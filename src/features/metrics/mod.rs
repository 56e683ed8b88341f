//! `metrics-port`: Prometheus metrics and a readiness check over HTTP.
//!
//! It runs on the service executor and never depends on a shard for its answer. The shards'
//! figures are asked for with a deadline, and past it the last ones are served, with their age.

mod page;

use std::sync::Arc;
use std::time::{Duration, Instant};

use glommio::net::TcpListener;

use crate::base::lock::{Mutex, MutexGuard};
use crate::base::os;
use crate::engine::core::Core;
use crate::engine::ordering::{Coordinator, ShardTask};
use crate::io::http::{self, Response, Status};
use crate::io::net;
use crate::io::service::{Urgency, until, within};
use crate::state::admission_flags::AdmissionFlag;
use crate::state::monitoring::ShardFigures;

/// How long a scrape waits for the shards.
const SHARDS_PATIENCE: Duration = Duration::from_millis(500);
/// Asking is work for every shard, so scrapes share an answer for this long.
const REUSE: Duration = Duration::from_millis(100);

/// INFO's text, as it was at some time.
struct Reading {
    info: String,
    taken: Instant,
}

#[derive(Default)]
struct Readings {
    latest: Option<Arc<Reading>>,
    asked: Option<Instant>,
    /// What the shards have answered to the open question.
    answers: Vec<ShardFigures>,
}

type FormatInfo = Box<dyn Fn(&[ShardFigures]) -> String + Send + Sync>;

struct Metrics {
    core: &'static Core,
    coordinator: &'static Coordinator,
    format_info: FormatInfo,
    readings: Mutex<Readings>,
}

/// Opens the port, if one is set. `format_info` makes INFO's text from every shard's figures.
pub fn start(
    coordinator: &'static Coordinator,
    format_info: impl Fn(&[ShardFigures]) -> String + Send + Sync + 'static,
) -> Result<(), String> {
    let (core, config) = (coordinator.core, coordinator.core.config());
    let (format_info, readings) = (Box::new(format_info), Mutex::default());
    let metrics = &*Box::leak(Box::new(Metrics { core, coordinator, format_info, readings }));
    let port = config.monitoring.metrics_port;
    for (socket, address) in net::listen_for_service(
        config.metrics_addresses(),
        port,
        "`metrics-port` or `metrics-bind`",
        &config,
    )? {
        log::info!("Serving metrics on {address}");
        core.service.spawn(Urgency::Prompt, move || metrics.accept(os::service_listener(socket)));
    }
    Ok(())
}

impl Metrics {
    async fn accept(&'static self, listener: TcpListener) {
        http::serve(listener, move |path| self.answer(path)).await
    }

    async fn answer(&'static self, path: String) -> Response {
        match &*path {
            "/metrics" => {
                let reading = self.read_shards().await;
                let page = page::write(self.core, reading.as_deref(), self.unreadiness().is_none());
                Response { status: Status::Ok, body: page }
            }
            "/ready" => match self.unreadiness() {
                None => Response { status: Status::Ok, body: "ready\n".into() },
                Some(state) => Response { status: Status::Unavailable, body: format!("{state}\n") },
            },
            _ => Response { status: Status::NotFound, body: "Try /metrics or /ready.\n".into() },
        }
    }

    /// Why clients should not be sent here.
    fn unreadiness(&self) -> Option<&'static str> {
        let active = self.core.admission_flags.raised();
        let states = [
            (AdmissionFlag::Starting, "loading"),
            (AdmissionFlag::Loading, "loading"),
            (AdmissionFlag::Stale, "stale"),
            (AdmissionFlag::Stopping, "stopping"),
        ];
        states.into_iter().find(|&(flag, _)| active.has(flag)).map(|(_, state)| state)
    }

    fn readings(&self) -> MutexGuard<'_, Readings> {
        self.readings.lock()
    }

    async fn read_shards(&'static self) -> Option<Arc<Reading>> {
        if let Some(patience) = self.ask_shards() {
            within(patience, until(|| self.readings().asked.is_none().then_some(()))).await;
        }
        self.readings().latest.clone()
    }

    /// Asks unless a question is open or needless. Returns how long an answer is worth waiting for.
    fn ask_shards(&'static self) -> Option<Duration> {
        let mut readings = self.readings();
        if let Some(asked) = readings.asked {
            return SHARDS_PATIENCE.checked_sub(asked.elapsed());
        }
        let is_fresh = readings.latest.as_ref().is_some_and(|it| it.taken.elapsed() < REUSE);
        if is_fresh || self.core.busy.kind().is_some() {
            return None;
        }
        readings.asked = Some(Instant::now());
        drop(readings);
        // Tasks under one ticket count as a split write, which the journal would have to wait for.
        for shard in self.core.map.all().iter() {
            let task: ShardTask =
                Box::new(move |runner| self.take_answer(ShardFigures::of(&runner.db.shards()[0])));
            self.coordinator.on_shards([(shard, task)]);
        }
        Some(SHARDS_PATIENCE)
    }

    /// On a shard's thread. The text is made on the service executor.
    fn take_answer(&'static self, figures: ShardFigures) {
        let mut readings = self.readings();
        readings.answers.push(figures);
        if readings.answers.len() < self.core.map.shard_count() {
            return;
        }
        let (mut shards, asked) = (std::mem::take(&mut readings.answers), readings.asked);
        drop(readings);
        self.core.service.spawn(Urgency::Prompt, move || async move {
            shards.sort_unstable_by_key(|shard| shard.id);
            // The first shard's figures are as old as the question.
            let taken = asked.unwrap_or_else(Instant::now);
            let reading = Reading { info: (self.format_info)(&shards), taken };
            *self.readings() = Readings { latest: Some(reading.into()), ..Readings::default() };
            self.core.service.wake();
        });
    }
}
