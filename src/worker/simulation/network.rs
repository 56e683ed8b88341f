//! Simulated clients in place of a thread's sockets.

use std::time::Duration;

use shardis_shard::Shard;
use socket2::{Domain, Socket, Type};

use super::client::Client;
use super::scheduler;
use super::workload::Workload;
use crate::base::ids::{ConnectionAddress, ConnectionKey};
use crate::commands::server::Server;
use crate::engine::ordering::Inbox;
use crate::io::net::{Endpoints, Role};
use crate::state::clients::{MovingConnection, Session};
use crate::worker::Worker;
use crate::worker::connections::{Connection, Connections};
use crate::worker::network::Network;
use crate::worker::thread::Thread;

struct Clients<'a> {
    workload: &'a Workload,
    clients: &'a mut [Client],
    /// Each one's connection.
    keys: Vec<ConnectionKey>,
}

/// Takes the worker's turns until the scheduler ends the thread.
pub fn run_thread(
    server: &'static Server,
    shard: Box<Shard>,
    inbox: Inbox,
    workload: &Workload,
    clients: &mut [Client],
) {
    let (count, thread) = (clients.len(), Thread::new(server, shard.id()));
    let mut worker =
        Worker::on(Clients { workload, clients, keys: Vec::new() }, thread, shard, inbox);
    for _ in 0..count {
        worker.network.adopt(&mut worker.thread, &mut worker.connections, connect(server));
    }
    let progress = server.coordinator.progress(worker.thread.id);
    loop {
        worker.turn();
        let pause = worker.time_to_next_work();
        if pause != Some(Duration::ZERO)
            && !worker.network.clients.iter().any(Client::wants_to_send)
        {
            let alarm = pause.map(|pause| scheduler::read_clock().plus(pause));
            progress.while_idle(worker.executor.finished_at(), || scheduler::sleep(alarm));
        }
    }
}

fn connect(server: &Server) -> MovingConnection {
    let (peer, local) = Default::default();
    let endpoints =
        Endpoints { peer, local, is_unix: false, is_local: true, fd: -1, role: Role::Main };
    let mut session = Session::new(server.core.clients.add(endpoints, |_| false).0, true);
    // So that a subscriber can send any command.
    session.protocol = shardis_shard::command::Protocol::Resp3;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).expect("a file descriptor");
    MovingConnection { socket, session, input: Vec::new(), output: Vec::new(), tls: None }
}

impl Network for Clients<'_> {
    fn receive(&mut self, _: &mut Thread, connections: &mut Connections) {
        for (client, &key) in self.clients.iter_mut().zip(&self.keys) {
            if client.wants_to_send() {
                connections
                    .table
                    .touch(key)
                    .input
                    .append_copy(&client.next_pipeline(self.workload));
                connections.table.mark_ready(key);
            }
        }
    }

    fn adopt(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        moving: MovingConnection,
    ) {
        let key = connections.table.insert(Connection::new(moving));
        connections.table[key]
            .session
            .client
            .set_address(ConnectionAddress { thread: thread.id, key });
        self.keys.push(key);
    }

    fn review(
        &mut self,
        _: &mut Thread,
        connections: &mut Connections,
        _: impl FnMut(&mut Thread, &mut Connections, ConnectionKey),
    ) {
        connections.table.take_for_review(&mut Vec::new());
        for (client, &key) in self.clients.iter_mut().zip(&self.keys) {
            let connection = &mut connections.table[key];
            assert!(!connection.session.closing, "{client} was closed");
            connection.served = 0;
            client.receive(&std::mem::take(&mut connection.output));
            if connection.is_blocked() && connection.held_replies == 0 {
                client.note_blocked();
            }
            connection.publish();
            connections.table.mark_ready(key);
        }
    }

    fn flush(&mut self) {}

    fn tick(&mut self, _: &mut Thread, _: &mut Connections) {}
}
