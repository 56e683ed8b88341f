//! A shard thread's turn, with simulated clients in place of sockets. It calls the outbox and the
//! executor in the order in which the real worker does.

use std::sync::Arc;

use shardis_shard::Shard;
use shardis_shard::command::{Args, Flag};
use shardis_shard::keyspace::Waiter;

use super::client::Client;
use super::history::Claim;
use super::scheduler::{self, Reading};
use super::workload::Workload;
use crate::base::clock::OrderKey;
use crate::base::ids::{ConnectionAddress, ConnectionKey};
use crate::commands::server::Server;
use crate::engine::ordering::{Executor, Inbox, Notice, Outbox, Run, Sender};
use crate::engine::runner::{Call, Reach, Runner, ThreadContext, Unblocked};
use crate::io::net::{Endpoints, Role};
use crate::state::clients::Session;

const REPLY_BYTES_MAX: usize = 1 << 20;

#[derive(Default)]
struct Connection {
    run: Option<Box<Run>>,
    waiter: Option<Arc<Waiter>>,
    is_declared: bool,
    timeout: Option<Reading>,
    /// A waiter's reply, which may overtake the news that it had blocked.
    release: Option<(Vec<u8>, OrderKey)>,
}

pub struct ShardThread<'a> {
    server: &'static Server,
    context: ThreadContext,
    sender: Sender,
    executor: Executor,
    outbox: Outbox,
    notices: Vec<Notice>,
    workload: &'a Workload,
    clients: &'a mut [Client],
    sessions: Vec<Session>,
    connections: Vec<Connection>,
}

impl<'a> ShardThread<'a> {
    pub fn new(
        server: &'static Server,
        shard: Box<Shard>,
        inbox: Inbox,
        workload: &'a Workload,
        clients: &'a mut [Client],
    ) -> Self {
        let id = shard.id();
        let session = |_| {
            let (peer, local) = Default::default();
            let endpoints =
                Endpoints { peer, local, is_unix: false, is_local: true, fd: -1, role: Role::Main };
            Session::new(server.core.clients.add(endpoints).0, true)
        };
        Self {
            server,
            context: ThreadContext::new(server.core, server, id),
            sender: Sender::new(server.coordinator, Some(id)),
            executor: Executor::new(server.coordinator, inbox, shard),
            outbox: Outbox::new(id, server.core.map.clone()),
            notices: Vec::new(),
            workload,
            sessions: (0..clients.len()).map(session).collect(),
            connections: clients.iter().map(|_| Connection::default()).collect(),
            clients,
        }
    }

    /// The scheduler ends it.
    pub fn run(mut self) {
        loop {
            self.turn();
            let has_requests = self.clients.iter().any(Client::wants_to_send);
            if !has_requests && self.notices.is_empty() && !self.executor.has_work() {
                scheduler::sleep(self.connections.iter().filter_map(|it| it.timeout).min());
            }
        }
    }

    fn turn(&mut self) {
        for client in self.clients.iter_mut().filter(|client| client.wants_to_send()) {
            client.send_pipeline(self.workload);
        }
        self.executor.collect_mail(&mut self.notices);
        std::mem::take(&mut self.notices).into_iter().for_each(|notice| self.handle(notice));
        self.executor.queue_arrivals(&mut self.notices);
        while let Some(job) = self.executor.next_job() {
            self.executor.take_back(job.run(
                &mut self.context,
                &mut self.sender,
                REPLY_BYTES_MAX,
                &mut || {},
            ));
        }
        let order_key = self.executor.open(&mut self.sender);
        for index in 0..self.clients.len() {
            let connection = &self.connections[index];
            if connection.run.is_none() && connection.waiter.is_none() {
                order_key.inspect(|&order_key| self.run_local_requests(index, order_key));
                self.start_run(index);
            }
            self.time_out(index);
        }
        self.outbox.dispatch(&mut self.sender);
        self.sender.send_effects(&mut self.context);
    }

    fn route(&self, index: usize, args: &Args) -> (Call, Reach) {
        let command = self.server.core.registry.find(&args[0]).expect("a known command");
        let call = Call::new(command, args, ConnectionKey::new(index, 0), &self.sessions[index]);
        (call, Reach::of(&command.spec, args, &self.server.core.map))
    }

    fn run_local_requests(&mut self, index: usize, order_key: OrderKey) {
        let here = self.context.thread;
        while let Some(request) = self.clients[index].input.front() {
            let args = request.args();
            let (call, reach) = self.route(index, &args);
            let shard = self.executor.shard().expect("an order key comes with the shard at home");
            if !matches!(reach, Reach::One(owner) if owner == here)
                || call.command.spec.has(Flag::Blocking)
                || shard.meets_joint_waiter(&call.command.spec, &args)
            {
                return;
            }
            let mut reply = Vec::new();
            let (shards, client) = (std::slice::from_mut(shard), &self.sessions[index].client);
            Runner::new(shards, order_key, &mut self.context, REPLY_BYTES_MAX).run(
                &call,
                here,
                client,
                &args,
                (&mut reply).into(),
            );
            self.clients[index].input.pop_front();
            self.clients[index].claims.push_back(Claim { ran: order_key, ..Claim::default() });
            self.clients[index].receive(&reply);
        }
    }

    fn start_run(&mut self, index: usize) {
        if self.clients[index].input.is_empty() {
            return;
        }
        let mut run = self.outbox.start_run(&self.sessions[index].client);
        while let Some(request) = self.clients[index].input.front() {
            let (call, reach) = self.route(index, &request.args());
            if !self.outbox.add(&mut run, call, &request.args(), &reach) {
                break;
            }
            self.clients[index].input.pop_front();
        }
        self.connections[index].run = Some(run);
    }

    fn time_out(&mut self, index: usize) {
        let connection = &mut self.connections[index];
        if connection.timeout.take_if(|timeout| *timeout <= scheduler::read_clock()).is_some() {
            self.clients[index].give_up();
            self.outbox.withdraw(connection.waiter.clone().expect("only a waiter times out"));
        }
    }

    fn handle(&mut self, notice: Notice) {
        match notice {
            Notice::Answered(batch) => {
                let mut answered = Vec::new();
                self.outbox.take_back(batch, &mut answered);
                answered.into_iter().for_each(|key| self.note_answer(key));
            }
            Notice::Unblocked(key, Unblocked { reply, order_key }) => {
                let reply = reply.unwrap_or_else(|| b"*-1\r\n".to_vec());
                let earlier = self.connections[key.slot()].release.replace((reply, order_key));
                assert!(earlier.is_none(), "a waiter was released twice");
                self.release_waiter(key);
            }
            _ => panic!("a notice that no simulated client causes"),
        }
    }

    fn note_answer(&mut self, key: ConnectionKey) {
        let (connection, client) =
            (&mut self.connections[key.slot()], &mut self.clients[key.slot()]);
        let Some(run) = connection.run.take_if(|run| run.note_answer()) else { return };
        let (mut replies, mut bytes) = (self.outbox.replies(&run), Vec::new());
        while let Some(ran) = replies.next_order_key() {
            client.claims.push_back(Claim { ran, ..Claim::default() });
            replies.write_next(&mut bytes);
        }
        let outcome = self.outbox.finish(run, key);
        client.receive(&bytes);
        (connection.waiter, connection.is_declared) = (outcome.waiter, outcome.declared_waiter);
        if connection.waiter.is_none() {
            return self.end_wait(key);
        }
        connection.timeout = Some(client.block());
        self.release_waiter(key);
    }

    /// Answers a waiter, once both the news of its blocking and its reply have come.
    fn release_waiter(&mut self, key: ConnectionKey) {
        if let Connection { waiter: Some(_), release: Some((reply, order_key)), .. } =
            &self.connections[key.slot()]
        {
            let client = &mut self.clients[key.slot()];
            client.claims[0].released = *order_key;
            client.receive(reply);
            self.end_wait(key);
        }
    }

    fn end_wait(&mut self, key: ConnectionKey) {
        if std::mem::take(&mut self.connections[key.slot()]).is_declared {
            let id = ConnectionAddress { thread: self.context.thread, key }.into();
            self.server.coordinator.sequencer.forget_waiter(id, &*self.server.core.host);
        }
    }
}
