//! Holding clients to their users' rights: logins, denials, and what follows from a change.

mod change;
mod permissions;

pub use change::{Verdict, change, reconsider};
pub use permissions::{Permissions, current_users, log_in, refusals_at_exec, refuse};
