//! The versions that the server reports.

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The version whose behaviour clients can count on.
pub const REDIS_VERSION: &str = "7.4.1";
