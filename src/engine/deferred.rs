//! A reply that is given later, from any thread: to a command that waits for a file or a replica.

use std::sync::Arc;

use shardis_shard::command::{CommandError, Protocol, Reply};

use crate::engine::ordering::{Coordinator, Notice, Sender};
use crate::state::clients::{Client, Session, WaitKind};

/// Its connection runs no further request until it is sent.
#[must_use]
pub struct DeferredReply {
    coordinator: &'static Coordinator,
    client: Arc<Client>,
    protocol: Protocol,
}

impl DeferredReply {
    /// For a connection command that writes no reply itself. There is none inside a transaction or
    /// a script, where nothing can wait.
    pub fn new(
        session: &mut Session,
        coordinator: &'static Coordinator,
        kind: WaitKind,
    ) -> Option<Self> {
        session.deferred = Some(kind).filter(|_| !session.is_nested);
        let (client, protocol) = (session.client.clone(), session.protocol);
        session.deferred.map(|_| Self { coordinator, client, protocol })
    }

    /// Whether its client has gone.
    pub fn is_abandoned(&self) -> bool {
        self.client.is_killed()
    }

    pub fn send(self, write: impl FnOnce(&mut Reply)) {
        let (mut bytes, mut sender) = (Vec::new(), Sender::new(self.coordinator, None));
        write(&mut Reply::new(&mut bytes, self.protocol, usize::MAX));
        sender.notify(self.client.address().thread, Notice::Deferred(self.client, bytes));
        sender.wake_receivers();
    }

    pub fn fail(self, error: impl Into<CommandError>) {
        self.send(|reply| reply.error(&error.into().wording("")));
    }
}
