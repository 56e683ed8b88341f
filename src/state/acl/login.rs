//! Which user a connection is, and which connections a user has. Any thread can tell, since scripts
//! run wherever their shards are.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::user::DEFAULT_USER;
use super::{User, UserId};
use crate::base::ids::ClientId;
use crate::base::lock::{Mutex, MutexGuard};

/// The connections of every user but the default one, so that a change to a user looks only at its
/// own. Most connections stay the default user, and never take this lock.
#[derive(Default)]
pub struct Logins(Mutex<BTreeSet<(UserId, ClientId)>>);

impl Logins {
    fn all(&self) -> MutexGuard<'_, BTreeSet<(UserId, ClientId)>> {
        self.0.lock()
    }

    pub fn clients_of(&self, user: UserId) -> Vec<ClientId> {
        let range = (user, ClientId(0))..=(user, ClientId(u64::MAX));
        self.all().range(range).map(|&(_, client)| client).collect()
    }
}

/// A connection's place in [`Logins`], which it keeps until this is dropped.
struct Listing {
    logins: &'static Logins,
    entry: (UserId, ClientId),
    user_name: Arc<[u8]>,
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.logins.all().remove(&self.entry);
    }
}

/// At first the default user.
#[derive(Default)]
pub struct Login {
    id: AtomicU64,
    listing: Mutex<Option<Listing>>,
}

impl Login {
    #[inline]
    pub fn user_id(&self) -> UserId {
        UserId(self.id.load(SeqCst))
    }

    fn listing(&self) -> MutexGuard<'_, Option<Listing>> {
        self.listing.lock()
    }

    pub fn user_name(&self) -> Arc<[u8]> {
        self.listing().as_ref().map_or_else(|| DEFAULT_USER.into(), |it| it.user_name.clone())
    }

    pub fn switch_to_default(&self) {
        self.id.store(UserId::DEFAULT.0, SeqCst);
        *self.listing() = None;
    }

    /// `client` is the connection whose login this is.
    pub fn switch_to(&self, user: &User, client: ClientId, logins: &'static Logins) {
        if user.id == UserId::DEFAULT {
            self.switch_to_default();
        } else if user.id != self.user_id() {
            let entry = (user.id, client);
            logins.all().insert(entry);
            *self.listing() = Some(Listing { logins, entry, user_name: user.name.clone() });
            self.id.store(user.id.0, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::settings::access::DefaultChannels;
    use crate::state::acl::Users;

    #[test]
    fn a_connection_is_listed_under_its_current_user_until_it_ends() {
        let (logins, mut users): (&Logins, _) = (Box::leak(Box::default()), Users::default());
        let [ann, bob] = [b"ann", b"bob"].map(|name| users.blank(name, DefaultChannels::None));
        let counts = || [&ann, &bob].map(|user| logins.clients_of(user.id).len());
        let (first, second) = (Login::default(), Login::default());
        second.switch_to(&bob, ClientId(2), logins);
        let steps =
            [(&ann, [1, 1]), (&ann, [1, 1]), (&bob, [0, 2]), (users.default_user(), [0, 1])];
        for (user, expected) in steps {
            first.switch_to(user, ClientId(1), logins);
            assert_eq!((counts(), first.user_name()), (expected, user.name.clone()));
        }
        drop(second);
        assert!(logins.all().is_empty());
    }
}
