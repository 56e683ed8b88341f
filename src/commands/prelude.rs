//! What a file of commands needs.

pub use shardis_shard::client_errors;
pub use shardis_shard::command::Arity::{AtLeast, Exactly};
use shardis_shard::command::Command;
pub use shardis_shard::command::Flag::*;
pub use shardis_shard::command::{
    Arg, Args, ClientError, CommandError, CommandResult, Group, Reply, Route, quoted,
};

pub use super::server::{ConnectionHandler, Server, ServerHandler};
pub use crate::engine::runner::{Runner, ThreadContext};
pub use crate::state::clients::Session;

pub type ConnectionCommand = Command<ConnectionHandler>;
pub type ServerCommand = Command<ServerHandler>;
