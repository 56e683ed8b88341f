//! Why a user may not run a command, and Redis's wording for it in each place.

use shardis_shard::command::{Args, CommandError};

use crate::state::registry::CommandEntry;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SortOption {
    By,
    Get,
}

/// In the order of the checks, so a greater one has passed more of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// With the argument's index.
    Key(usize),
    Channel(usize),
    Sort(SortOption),
}

/// When a command was checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CheckContext {
    Request,
    /// As it was sent inside MULTI.
    Queueing,
    Exec,
    Script,
}

impl Denial {
    pub fn error(
        self,
        user: &[u8],
        command: &CommandEntry,
        check_context: CheckContext,
    ) -> CommandError {
        const CHANGED: &[u8] = b"NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This command is no longer allowed for the following reason: no permission to ";
        let start: &[u8] = match check_context {
            CheckContext::Request | CheckContext::Queueing => b"NOPERM ",
            CheckContext::Exec => CHANGED,
            CheckContext::Script => b"ERR ACL failure in script: ",
        };
        let reason: &[u8] = match (self, check_context) {
            (Self::Sort(option), _) => return CommandError::worded(&[b"ERR ", option.wording()]),
            (Self::Command, CheckContext::Exec) => b"execute the command or subcommand",
            (Self::Key(_), CheckContext::Exec) => b"touch the specified keys",
            (Self::Channel(_), CheckContext::Exec) => {
                b"access one of the channels used as arguments"
            }
            (Self::Command, _) => &lacks(user, "run", command.spec.name.as_bytes(), "command"),
            (Self::Key(_), _) => b"No permissions to access a key",
            (Self::Channel(_), _) => b"No permissions to access a channel",
        };
        CommandError::worded(&[start, reason])
    }

    /// For an administrator, who is told which key or channel it was.
    pub fn explanation(self, user: &[u8], command: &CommandEntry, args: &Args) -> Vec<u8> {
        match self {
            Self::Command => lacks(user, "run", command.spec.name.as_bytes(), "command"),
            Self::Key(index) => lacks(user, "access", &args[index], "key"),
            Self::Channel(index) => lacks(user, "access", &args[index], "channel"),
            Self::Sort(option) => option.wording().into(),
        }
    }
}

impl SortOption {
    fn wording(self) -> &'static [u8] {
        match self {
            Self::By => b"BY option of SORT denied due to insufficient ACL permissions.",
            Self::Get => b"GET option of SORT denied due to insufficient ACL permissions.",
        }
    }
}

fn lacks(user: &[u8], verb: &str, object: &[u8], kind: &str) -> Vec<u8> {
    let (verb, kind) = (verb.as_bytes(), kind.as_bytes());
    [b"User ", user, b" has no permissions to ", verb, b" the '", object, b"' ", kind].concat()
}
