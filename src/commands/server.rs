//! The subsystems together, for the commands and the event loop that use several of them.

use std::any::Any;

use shardis_shard::command::{Args, CommandResult, Flag, Reply};

use crate::engine::core::Core;
use crate::engine::ordering::Coordinator;
use crate::engine::runner::{Handlers, Runner, ThreadContext};
use crate::features::cluster::Cluster;
use crate::features::journal_feed::JournalFeed;
use crate::features::persistence::Persistence;
use crate::features::replication::Replication;
use crate::features::scripting::cache::Sha;
use crate::features::shutdown::Shutdown;
use crate::state::clients::Session;
use crate::state::registry::{CommandEntry, HandlerIndex};

/// Runs on its connection's thread, once the connection's earlier commands have finished.
pub type ConnectionHandler =
    fn(&mut Session, &mut ThreadContext, &Args, &mut Reply) -> CommandResult;
/// Is routed like a data command, and runs wherever its shards meet.
pub type ServerHandler = fn(&mut Runner, &Args, &mut Reply) -> CommandResult;

#[derive(Default)]
pub struct HandlerTable {
    pub on_shards: Vec<ServerHandler>,
    pub on_connection: Vec<ConnectionHandler>,
}

pub struct Server {
    pub core: &'static Core,
    pub coordinator: &'static Coordinator,
    pub persistence: &'static Persistence,
    pub replication: &'static Replication,
    /// In cluster mode.
    pub cluster: Option<&'static Cluster>,
    pub journal_feed: &'static JournalFeed,
    pub shutdown: &'static Shutdown,
    pub handlers: &'static HandlerTable,
}

impl Server {
    /// For a handler that needs more than the context's core.
    pub fn of(context: &ThreadContext) -> &'static Self {
        let handlers: &dyn Any = context.handlers;
        handlers.downcast_ref().expect("only a server has handlers")
    }
}

impl Handlers for Server {
    fn run_on_shards(
        &self,
        index: HandlerIndex,
        runner: &mut Runner,
        args: &Args,
        reply: &mut Reply,
    ) -> CommandResult {
        self.handlers.on_shards[index.0](runner, args, reply)
    }

    fn run_on_connection(
        &self,
        index: HandlerIndex,
        session: &mut Session,
        context: &mut ThreadContext,
        args: &Args,
        reply: &mut Reply,
    ) -> CommandResult {
        self.handlers.on_connection[index.0](session, context, args, reply)
    }

    fn script_name(&self, command: &CommandEntry, args: &Args) -> Option<String> {
        const NAME_LEN_MAX: usize = 64;
        let is_name = |text: &[u8]| {
            text.len() <= NAME_LEN_MAX
                && text.iter().all(|&it| it.is_ascii_alphanumeric() || it == b'_')
        };
        let name = match command.spec.name {
            "eval" | "eval_ro" => Sha::of(&args[1]).hex().to_vec(),
            _ if command.spec.has(Flag::RunsScript) && is_name(&args[1]) => {
                args[1].to_ascii_lowercase()
            }
            _ => return None,
        };
        String::from_utf8(name).ok()
    }

    fn save_after_flush(&self) {
        self.persistence.save_soon_if_configured();
    }
}
