//! A reply that is given later, from any thread: to a command that waits for a file or a replica.

use std::sync::Arc;

use shardis_shard::command::{CommandError, Protocol, Reply};

use crate::clients::{Client, Session};
use crate::ordering::Notice;
use crate::server::Server;

/// How long a promised reply may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitKind {
    /// It will come. A client that has finished sending still gets it.
    Bounded,
    /// It may never come, so the client counts as blocked, and one that hangs up is let go.
    Blocked,
}

/// Its connection runs no further request until it is kept.
#[must_use]
pub struct DeferredReply {
    server: &'static Server,
    client: Arc<Client>,
    protocol: Protocol,
}

impl Session {
    /// For a connection command that writes no reply itself. There is none inside a transaction or
    /// a script, where nothing can wait.
    pub fn defer_reply(
        &mut self,
        server: &'static Server,
        patience: WaitKind,
    ) -> Option<DeferredReply> {
        self.deferred = Some(patience).filter(|_| !self.is_nested);
        self.deferred.map(|_| DeferredReply {
            server,
            client: self.client.clone(),
            protocol: self.protocol,
        })
    }
}

impl DeferredReply {
    /// Whether its client has gone.
    pub fn is_abandoned(&self) -> bool {
        self.client.is_killed()
    }

    pub fn send(self, write: impl FnOnce(&mut Reply)) {
        let mut bytes = Vec::new();
        write(&mut Reply::new(&mut bytes, self.protocol, usize::MAX));
        self.server
            .mailboxes
            .notify(self.client.address().thread, Notice::Deferred(self.client, bytes));
    }

    pub fn fail(self, error: impl Into<CommandError>) {
        self.send(|reply| reply.error(&error.into().wording("")));
    }
}
