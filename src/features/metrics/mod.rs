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
use crate::engine::ordering::Coordinator;
use crate::engine::runner::Runner;
use crate::io::http::{self, Response, Status};
use crate::io::net;
use crate::io::service::{Urgency, until, within};
use crate::state::admission_flags::AdmissionFlag;

/// How long a scrape waits for the shards.
const SHARDS_PATIENCE: Duration = Duration::from_millis(500);
/// Asking stops all shards for a moment, so scrapes share an answer for this long.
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
}

struct Metrics {
    core: &'static Core,
    coordinator: &'static Coordinator,
    read_info: fn(&Runner) -> String,
    readings: Mutex<Readings>,
}

/// Opens the port, if one is set. `read_info` gives INFO's text, with every shard at hand.
pub fn start(
    coordinator: &'static Coordinator,
    read_info: fn(&Runner) -> String,
) -> Result<(), String> {
    let (core, config) = (coordinator.core, coordinator.core.config());
    let metrics =
        &*Box::leak(Box::new(Metrics { core, coordinator, read_info, readings: Mutex::default() }));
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
        self.coordinator.on_all_shards(move |runner| {
            let reading = Reading { info: (self.read_info)(runner), taken: Instant::now() };
            *self.readings() = Readings { latest: Some(reading.into()), asked: None };
            self.core.service.wake();
        });
        Some(SHARDS_PATIENCE)
    }
}
