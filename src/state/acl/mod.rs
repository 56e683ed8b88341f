//! Access control: users and what each may do.
//!
//! The current [`Users`] are versioned, and each thread has its own handle to them, so a
//! check takes no lock and writes nothing shared. See docs/access-control.md.

mod denial;
mod edit;
pub mod file;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod log;
mod login;
mod password;
mod rules;
mod selector;
mod startup;
mod user;
mod users;

pub use denial::{CheckContext, Denial};
pub use edit::UserEdit;
pub use login::Login;
pub use password::generate_password;
pub use rules::RuleError;
pub use selector::{KeyRights, Selector, find_category};
pub use startup::load_users;
pub use user::{DEFAULT_USER, User, UserId};
pub use users::Users;

use crate::base::lock::{Mutex, MutexGuard};

/// What all threads share besides the users.
#[derive(Default)]
pub struct Acl {
    pub log: log::DenialLog,
    pub logins: login::Logins,
    /// Held from reading the users until they, or their file, have been replaced.
    changing: Mutex<()>,
}

impl Acl {
    pub fn lock_changes(&self) -> MutexGuard<'_, ()> {
        self.changing.lock()
    }
}
