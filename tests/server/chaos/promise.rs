//! What the test holds the server to.

use std::fmt;

/// Fails the test, naming the promise and then the evidence.
macro_rules! broken {
    ($promise:expr, $($evidence:tt)*) => {
        panic!("{}: {}", $promise, format_args!($($evidence)*))
    };
}

#[derive(Clone, Copy)]
pub enum Promise {
    Lives,
    Answers,
    OwnBytes,
    ReleasesClients,
    KeepsWrites,
    AtomicWrites,
    NoStrayWrites,
    EqualCopies,
    CompleteScan,
}

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let text = match self {
            Self::Lives => "the server lives, and keeps its connections, until it is stopped",
            Self::Answers => "a request is answered, and refused only for a reason that holds",
            Self::OwnBytes => "a client gets only its own replies and the pushes it asked for",
            Self::ReleasesClients => "a client that has left is let go",
            Self::KeepsWrites => "no answered write is lost",
            Self::AtomicWrites => "a write takes effect whole and once",
            Self::NoStrayWrites => "a refused or unfinished write has no effect",
            Self::EqualCopies => "the replica and the AOF hold what the primary holds",
            Self::CompleteScan => "a full SCAN gives every key that was there throughout",
        };
        write!(f, "broken promise, \"{text}\"")
    }
}
