//! Closes a connection at once: when it is killed, or has passed a limit on its input or output.

use std::net::Shutdown;

use super::withholding::Withheld;
use super::{Connection, Input};
use crate::config::Config;
use crate::state::clients::transaction::Transaction;
use crate::state::stats::Counter;
use crate::worker::thread::Thread;

const UNAUTHENTICATED_INPUT_BYTES_MAX: usize = 1 << 20;

impl Connection {
    /// Closes it without sending what it is owed. It must be due for review.
    pub fn drop_now(&mut self) {
        (self.dropped, self.session.closing, self.input) = (true, true, Input::default());
        self.abandon_waiter();
        self.close_tls();
        // This ends its receive and its send. It fails only if they have ended already.
        _ = self.socket.shutdown(Shutdown::Both);
    }

    /// Requests that are whole and only wait their turn do not count, since receiving pauses for them.
    #[inline]
    pub fn enforce_input_limit(&mut self, thread: &mut Thread) {
        let queued = self.session.transaction.as_deref().map_or(0, Transaction::bytes);
        let len = queued + if self.has_input_in_check() { 0 } else { self.input.bytes().len() };
        let is_stranger = len > UNAUTHENTICATED_INPUT_BYTES_MAX
            && !self.session.may_run_commands(thread.rules.users());
        if (len > thread.rules.config().client_query_buffer_limit || is_stranger) && !self.dropped {
            self.drop_over_input_limit(thread);
        }
    }

    pub fn drop_over_input_limit(&mut self, thread: &Thread) {
        self.drop_over_limit(
            thread,
            "client-query-buffer-limit",
            Counter::QueryBufferDisconnections,
        );
    }

    #[inline]
    pub fn enforce_output_limit(&mut self, thread: &mut Thread) {
        if !self.dropped
            && self.exceeds_output_limit(thread.rules.config(), thread.now.monotonic_ns)
        {
            self.drop_over_limit(
                thread,
                "client-output-buffer-limit",
                Counter::OutputBufferDisconnections,
            );
        }
    }

    /// Whether it has more unsent output than its class may.
    #[inline]
    fn exceeds_output_limit(&mut self, config: &Config, now_ns: u64) -> bool {
        let (limits, unsent) =
            (&config.client_output_buffer_limit, self.output_bytes() + self.sending_bytes);
        let limit = if self.session.is_subscribed { limits.pubsub } else { limits.normal };
        let unsent = unsent + self.withheld.as_deref().map_or(0, Withheld::bytes);
        limit.is_exceeded(unsent, &mut self.over_soft_limit_since_ns, now_ns)
            || (self.has_pushes && unsent >= config.client_reply_limit)
    }

    #[cold]
    fn drop_over_limit(&mut self, thread: &Thread, limit: &str, counter: Counter) {
        let (id, peer) = (self.session.client.id.0, &self.session.client.endpoints.peer);
        log::warn!("Closing client {id} at {peer}: it has passed {limit}");
        thread.context.counters.add(counter, 1);
        self.drop_now();
    }
}
