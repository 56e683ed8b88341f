//! What every layer may use, and what knows nothing of a server.

pub mod allocator;
pub mod clock;
pub mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod host;
pub mod ids;
pub mod lock;
pub mod os;
pub mod protocol;
pub mod spares;
pub mod version;
pub mod versioned;
