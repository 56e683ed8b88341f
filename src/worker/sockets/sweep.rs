//! The limits that no event of a connection's own brings to mind: `timeout`, the soft limit on a
//! client that has stopped reading, and `maxmemory-clients`. Also a client's departure that the
//! ring has missed. Each connection is visited at least once a second.

use std::sync::atomic::Ordering::Relaxed;

use super::Sockets;
use crate::base::clock::TICK_NS;
use crate::base::ids::ConnectionKey;
use crate::state::clients::Peak;
use crate::worker::connections::{Connection, Connections, Footprint, Receiving};
use crate::worker::thread::Thread;

const TICKS_PER_ROUND: usize = 10;
const VISITS_PER_TICK_MIN: usize = 256;
/// A thread adds to the shared total when its connections have grown or shrunk by this much.
const UNREPORTED_BYTES_MAX: usize = 16 << 10;

#[derive(Default)]
pub struct Sweep {
    next_place: usize,
    unreported_bytes: isize,
}

impl Connection {
    /// Silence means nothing from one that waits for the server, or that only listens.
    fn idle_seconds(&self, now_ns: u64) -> u64 {
        let session = &self.session;
        let is_owed = self.awaits_answer() || (!self.output.is_empty() && !self.is_sending());
        if is_owed || self.is_held || session.is_subscribed || session.is_monitor {
            return 0;
        }
        now_ns.saturating_sub(session.client.activity.last_active_ns.load(Relaxed)) / 1_000_000_000
    }
}

impl Sockets {
    pub fn sweep(&mut self, thread: &mut Thread, connections: &mut Connections) {
        let places = connections.table.slot_count();
        let visits = places.div_ceil(TICKS_PER_ROUND).max(VISITS_PER_TICK_MIN).min(places);
        let mut peak = Peak::default();
        for _ in 0..visits {
            self.sweep.next_place = (self.sweep.next_place + 1) % places;
            let Some(key) = connections.table.key_at(self.sweep.next_place) else { continue };
            if let Some(connection) = connections.table.get_mut(key).filter(|it| !it.dropped) {
                peak = peak.max(connection.session.client.buffers());
                self.restart_quiet_receive(thread, connections, key);
                self.visit(thread, connections, key);
            }
        }
        if peak != Peak::default() {
            thread.core.monitoring.client_memory.note_peak(peak);
        }
        self.report_client_memory(thread);
    }

    /// A multishot receive can miss the end of a connection that comes together with its last
    /// bytes. A new receive sees it, so each connection gets one whenever it has gone quiet.
    fn restart_quiet_receive(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let connection = &mut connections.table[key];
        let Some(received_ns) = connection.unchecked_since_ns else { return };
        if thread.now.monotonic_ns > received_ns.get() + TICK_NS {
            connection.unchecked_since_ns = None;
            if connection.receiving == Receiving::Active {
                connection.receiving = Receiving::Cancelling;
                self.ring.cancel_receive(key);
            }
        }
    }

    fn visit(&mut self, thread: &mut Thread, connections: &mut Connections, key: ConnectionKey) {
        let (connection, config) = (&mut connections.table[key], thread.rules.config());
        let client = &connection.session.client;
        let (active_ns, seconds_max) =
            (client.activity.last_active_ns.load(Relaxed), config.monitoring.idle_seconds_max);
        if config.client_bytes_max().is_some() && connection.footprint.weighed_ns != active_ns {
            client.weigh(&client.profile());
            connection.footprint.weighed_ns = active_ns;
        }
        if seconds_max > 0 && connection.idle_seconds(thread.now.monotonic_ns) >= seconds_max {
            log::debug!("Closing client {}, which is idle", client.id.0);
            connections.table.touch(key).drop_now();
        } else if connection.is_sending() {
            // Its review applies the output limits.
            connections.table.touch(key);
        } else {
            self.update_footprint(thread, connections, key);
        }
    }

    /// For a connection whose figures have been published.
    #[inline]
    pub fn update_footprint(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        if thread.rules.config().client_bytes_max().is_some() {
            let Connection { session, footprint, .. } = &mut connections.table[key];
            let before = std::mem::replace(&mut footprint.bytes, session.client.memory_bytes());
            self.sweep.unreported_bytes += footprint.bytes.cast_signed() - before.cast_signed();
            if self.sweep.unreported_bytes.unsigned_abs() >= UNREPORTED_BYTES_MAX {
                self.report_client_memory(thread);
            }
        }
    }

    /// For a connection that has left this thread.
    pub fn erase_footprint(&mut self, footprint: &Footprint) {
        self.sweep.unreported_bytes -= footprint.bytes.cast_signed();
    }

    fn report_client_memory(&mut self, thread: &mut Thread) {
        let change_bytes = std::mem::take(&mut self.sweep.unreported_bytes);
        let total = thread.core.monitoring.client_memory.add(change_bytes);
        let bytes_max = thread.rules.config().client_bytes_max();
        if let Some(bytes_max) = bytes_max.filter(|&max| total >= max && change_bytes >= 0) {
            thread.context.evict_clients(bytes_max);
        }
    }
}
