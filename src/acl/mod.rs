//! Access control: users, what each may do, and what follows when that changes.
//!
//! The current [`Users`] travel with the settings, of which each thread has its own handle, so a
//! check takes no lock and writes nothing shared. See docs/access-control.md.

mod change;
mod denial;
mod draft;
pub mod file;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod log;
mod login;
mod password;
mod permissions;
mod rules;
mod selector;
mod startup;
mod user;
mod users;

pub use change::{Verdict, change, reconsider};
pub use denial::{CheckContext, Denial};
pub use login::Login;
pub use password::generate_password;
pub use permissions::{Permissions, current_users, log_in, refusals_at_exec, refuse};
pub use rules::{RuleError, is_one_word};
pub use selector::{DefaultChannels, KeyRights, Selector, find_category};
pub use startup::load_users;
pub use user::{DEFAULT_USER, User, UserId};
pub use users::Users;

use crate::lock::Mutex;

/// What all threads share besides the users.
#[derive(Default)]
pub struct Acl {
    pub log: log::DenialLog,
    logins: login::Logins,
    /// Held from reading the users until they, or their file, have been replaced.
    changing: Mutex<()>,
}

impl Acl {
    pub fn lock_changes(&self) -> std::sync::MutexGuard<'_, ()> {
        self.changing.lock()
    }
}
