//! Why a command gave no ordinary reply, and Redis's wording for it.

use super::Args;
use crate::keyspace::Wait;

pub type CommandResult<T = ()> = Result<T, CommandError>;

/// Whatever the handler had written of its reply is dropped.
#[derive(Debug)]
pub enum CommandError {
    Fixed(&'static str),
    /// Wording that quotes the request. Line breaks in it are sent as spaces.
    Worded(Box<[u8]>),
    /// The wording names the command, which the caller knows.
    WrongArity,
    InvalidExpireTime,
    /// A blocking command found nothing to do yet.
    Blocked(Box<Wait>),
}

impl CommandError {
    /// `parts`, joined. The first starts with the error's code.
    pub fn worded(parts: &[&[u8]]) -> Self {
        Self::Worded(parts.concat().into())
    }

    /// The error's line, for the command called `name`.
    pub fn wording(self, name: &str) -> Vec<u8> {
        match self {
            Self::Fixed(wording) => wording.into(),
            Self::Worded(wording) => wording.into(),
            Self::WrongArity => {
                format!("ERR wrong number of arguments for '{name}' command").into()
            }
            Self::InvalidExpireTime => {
                format!("ERR invalid expire time in '{name}' command").into()
            }
            Self::Blocked(_) => format!("ERR '{name}' command cannot block here").into(),
        }
    }

    /// For arguments that no form of a subcommand takes.
    pub fn subcommand_syntax(args: &Args) -> Self {
        let start = b"ERR unknown subcommand or wrong number of arguments for '";
        let name = args[0].to_ascii_uppercase();
        Self::worded(&[start, quoted(&args[1], 128), b"'. Try ", &name, b" HELP."])
    }
}

impl From<String> for CommandError {
    fn from(wording: String) -> Self {
        Self::Worded(wording.into_bytes().into())
    }
}

/// As much of an argument as Redis quotes in an error: up to a NUL, and `len_max` bytes.
pub fn quoted(arg: &[u8], len_max: usize) -> &[u8] {
    let arg = &arg[..arg.len().min(len_max)];
    &arg[..memchr::memchr(0, arg).unwrap_or(arg.len())]
}

/// Declares an enum of client errors beside the wording of each. `?` turns one into a
/// [`CommandError`].
#[macro_export]
macro_rules! client_errors {
    ($(#[$doc:meta])* $visibility:vis enum $name:ident { $($variant:ident => $wording:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visibility enum $name { $($variant,)* }

        impl From<$name> for $crate::command::CommandError {
            #[cold]
            fn from(error: $name) -> Self {
                Self::Fixed(match error { $($name::$variant => $wording,)* })
            }
        }
    };
}

client_errors! {
    /// Errors common to several families. A family declares its own beside its commands.
    pub enum ClientError {
        Syntax => "ERR syntax error",
        WrongType => "WRONGTYPE Operation against a key holding the wrong kind of value",
        NotInteger => "ERR value is not an integer or out of range",
        NotFloat => "ERR value is not a valid float",
        NotPositive => "ERR value is out of range, must be positive",
        OutsideInt => "ERR value is out of range, value must between -2147483648 and 2147483647",
        NotNegatable => "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        NoSuchKey => "ERR no such key",
        Overflow => "ERR increment or decrement would overflow",
        NotFinite => "ERR increment would produce NaN or Infinity",
        StringTooLong => "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
        DbOutOfRange => "ERR DB index is out of range",
        InvalidCursor => "ERR invalid cursor",
        KeyCountNotPositive => "ERR numkeys should be greater than 0",
        CountNotPositive => "ERR count should be greater than 0",
        LimitNegative => "ERR LIMIT can't be negative",
        TimeoutNotFloat => "ERR timeout is not a float or out of range",
        TimeoutNotInteger => "ERR timeout is not an integer or out of range",
        TimeoutNegative => "ERR timeout is negative",
        TimeoutOutOfRange => "ERR timeout is out of range",
        ReplyTooLarge => "ERR reply exceeds maximum allowed size (client-reply-limit)",
    }
}
