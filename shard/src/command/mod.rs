//! What every command is made of: a table entry, its arguments, its reply and its errors.

mod args;
mod attachments;
mod error;
mod keys;
mod reply;
mod spec;

pub use args::{Arg, Args, OwnedArgs, Span};
pub use attachments::Attachments;
pub use error::{ClientError, CommandError, CommandResult, quoted};
pub use keys::{FindKeys, KeyFinder, KeyFlag, KeySpec, StartKeys};
pub use reply::{Protocol, Reply, encode_error, error_wording, write_request};
pub use spec::{
    Arity, Category, Channels, Command, Flag, Group, Merge, Route, SecretFinder, SessionChange,
    Spec,
};

use crate::Db;

/// A command that needs nothing but the keyspace. Its arity has been checked.
pub type DataHandler = fn(&mut Db, &Args, &mut Reply) -> CommandResult;
pub type DataCommand = Command<DataHandler>;

/// What a file of data commands needs.
pub(crate) mod prelude {
    pub use super::Arity::{AtLeast, Exactly};
    pub use super::Flag::*;
    pub use super::KeyFlag::*;
    pub use super::{
        Arg, Args, Category, ClientError, CommandError, CommandResult, DataCommand, Group, KeySpec,
        Merge, Reply, Route,
    };
    pub use crate::keyspace::Event;
    pub use crate::text::Text;
    pub use crate::{Db, client_errors};
}
