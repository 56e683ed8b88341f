//! What a turn needs of the clients' side, so that a simulation can stand in for sockets.

use super::connections::Connections;
use super::thread::Thread;
use crate::base::ids::ConnectionKey;
use crate::state::clients::MovingConnection;

pub trait Network {
    /// Adds what has arrived to the connections' input.
    fn receive(&mut self, thread: &mut Thread, connections: &mut Connections);

    fn adopt(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        moving: MovingConnection,
    );

    /// Queues the connections' output for sending. One that is closing or moving is given to
    /// `release`, and is removed once nothing refers to it.
    fn review(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        release: impl FnMut(&mut Thread, &mut Connections, ConnectionKey),
    );

    /// Sends what has been queued, before work that replies should not wait for.
    fn flush(&mut self);

    fn tick(&mut self, thread: &mut Thread, connections: &mut Connections);
}
