//! All users. A set of them never changes: a change makes a new one, which replaces the old in
//! the settings, so that threads check requests without a lock.
//!
//! The maps are persistent: a clone shares them, and a change copies only the path to its user.

use std::sync::Arc;

use rpds::{HashTrieMapSync, RedBlackTreeMapSync};

use super::password::PasswordHash;
use super::user::DEFAULT_USER;
use super::{User, UserId};
use crate::config::settings::access::DefaultChannels;

#[derive(Clone)]
pub struct Users {
    default: Arc<User>,
    by_name: RedBlackTreeMapSync<Arc<[u8]>, Arc<User>>,
    by_id: HashTrieMapSync<UserId, Arc<User>, ahash::RandomState>,
    /// Stands for a deleted user, in the moment before its connections close.
    nobody: Arc<User>,
    last_id: u64,
}

impl Default for Users {
    fn default() -> Self {
        let mut users = Self {
            default: Arc::new(User::open_default()),
            by_name: RedBlackTreeMapSync::new_sync(),
            by_id: HashTrieMapSync::new_with_hasher_and_ptr_kind(ahash::RandomState::new()),
            nobody: Arc::new(User::new(UserId(u64::MAX), Arc::default(), DefaultChannels::None)),
            last_id: UserId::DEFAULT.0,
        };
        users.put(User::open_default());
        users
    }
}

impl Users {
    #[inline]
    pub fn default_user(&self) -> &User {
        &self.default
    }

    #[inline]
    pub fn get(&self, id: UserId) -> &User {
        if id == UserId::DEFAULT {
            &self.default
        } else {
            self.by_id.get(&id).unwrap_or(&self.nobody)
        }
    }

    pub fn has(&self, id: UserId) -> bool {
        self.by_id.contains_key(&id)
    }

    pub fn named(&self, name: &[u8]) -> Option<&User> {
        self.by_name.get(name).map(Arc::as_ref)
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &User> {
        self.by_name.values().map(Arc::as_ref)
    }

    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&User> {
        // Hashed first, so that the time taken does not tell which names exist.
        let password = PasswordHash::of(password);
        self.named(name).filter(|user| user.accepts(&password))
    }

    /// A user who may do nothing, to become the one called `name`.
    pub fn blank(&mut self, name: &[u8], channels: DefaultChannels) -> User {
        let id = self.named(name).map(|user| user.id).unwrap_or_else(|| {
            self.last_id += 1;
            UserId(self.last_id)
        });
        User::new(id, name.into(), channels)
    }

    pub fn put(&mut self, user: User) {
        let user = Arc::new(user);
        if user.id == UserId::DEFAULT {
            self.default = user.clone();
        }
        self.by_name.insert_mut(user.name.clone(), user.clone());
        self.by_id.insert_mut(user.id, user);
    }

    /// Returns its id, if there was such a user. The default one stays.
    pub fn remove(&mut self, name: &[u8]) -> Option<UserId> {
        let id = self.named(name).filter(|_| name != DEFAULT_USER)?.id;
        self.by_name.remove_mut(name);
        self.by_id.remove_mut(&id);
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_copy_shares_the_other_users_and_leaves_the_original_alone() {
        let add = |users: &mut Users, name: &str| {
            let user = users.blank(name.as_bytes(), DefaultChannels::None);
            users.put(user);
        };
        let mut users = Users::default();
        (0..2000).for_each(|number| add(&mut users, &format!("u{number}")));
        let references = || users.by_name.values().map(Arc::strong_count).sum::<usize>();
        let before = references();

        let mut copy = users.clone();
        add(&mut copy, "new");
        add(&mut copy, "u7");
        let removed = copy.remove(b"u1000").unwrap();
        assert!(references() - before < 10, "{} users were copied", references() - before);
        assert!(users.has(removed) && users.named(b"new").is_none());
        assert!(!copy.has(removed) && copy.named(b"new").is_some());
    }
}
