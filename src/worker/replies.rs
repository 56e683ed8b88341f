//! The one way by which a reply that has been written to a connection's output stays there, is
//! dropped for CLIENT REPLY, or is moved to the queue of pushes.

use super::connection::Connection;
use super::pushes::PushQueue;
use crate::clients::ConnectionKey;
use crate::clock::OrderKey;

#[derive(Clone, Copy)]
pub struct Delivery {
    pub key: ConnectionKey,
    /// When its command ran.
    pub order_key: OrderKey,
    /// It takes its place among the connection's pushes.
    pub is_queued: bool,
    pub is_muted: bool,
}

impl Delivery {
    /// Whether the reply just stays in the output.
    #[inline]
    pub fn is_direct(self) -> bool {
        !self.is_queued && !self.is_muted
    }

    /// For the reply that begins at `start` in the output. A muted one still takes its place in
    /// the queue, so that the connection neither goes on nor closes before earlier pushes are out.
    #[inline]
    pub fn deliver(self, connection: &mut Connection, start: usize, pushes: &mut PushQueue) {
        if self.is_muted {
            connection.output.truncate(start);
        }
        if self.is_queued {
            let reply = connection.output.drain(start..).collect();
            pushes.hold(self.key, connection, self.order_key, reply);
        }
    }
}
