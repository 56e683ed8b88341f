//! The users while a command changes them, with a record of whose connections that may concern.

use std::collections::BTreeSet;
use std::ops::Deref;

use super::{User, UserId, Users};
use crate::config::settings::access::DefaultChannels;

pub struct UserEdit {
    users: Users,
    /// Those who were deleted, or who may no longer be allowed something that they were.
    narrowed: BTreeSet<UserId>,
}

impl UserEdit {
    pub fn of(users: &Users) -> Self {
        Self { users: users.clone(), narrowed: BTreeSet::new() }
    }

    pub fn finish(self) -> (Users, BTreeSet<UserId>) {
        (self.users, self.narrowed)
    }

    /// See [`Users::blank`].
    pub fn blank(&mut self, name: &[u8], channels: DefaultChannels) -> User {
        self.users.blank(name, channels)
    }

    pub fn put(&mut self, user: User) {
        if self.users.named(&user.name).is_some_and(|old| user.may_allow_less_than(old)) {
            self.narrowed.insert(user.id);
        }
        self.users.put(user);
    }

    /// See [`Users::remove`].
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let removed = self.users.remove(name);
        self.narrowed.extend(removed);
        removed.is_some()
    }

    /// A user who stays has the same id in `users`.
    pub fn replace_all(&mut self, users: Users) {
        let is_narrowed =
            |old: &&User| !users.has(old.id) || users.get(old.id).may_allow_less_than(old);
        self.narrowed.extend(self.users.iter().filter(is_narrowed).map(|old| old.id));
        self.users = users;
    }
}

impl Deref for UserEdit {
    type Target = Users;

    fn deref(&self) -> &Users {
        &self.users
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::acl::file::parse;

    const CHANNELS: DefaultChannels = DefaultChannels::None;
    const FILE: &str = "user ann on ~a* +get\nuser bob on ~b* +get\nuser cy on ~* &* +@all";

    fn load(text: &str, current: &Users) -> Users {
        parse("", text.as_bytes(), current, CHANNELS).unwrap()
    }

    fn set(edited: &mut UserEdit, name: &str, rules: &str) {
        let name = name.as_bytes();
        let user = edited.named(name).cloned().unwrap_or_else(|| edited.blank(name, CHANNELS));
        edited.put(user.with_rules(rules.split(' ').map(str::as_bytes), CHANNELS).ok().unwrap());
    }

    /// The names of those whose connections would be looked at.
    fn narrowed_by(edit: impl FnOnce(&mut UserEdit)) -> Vec<String> {
        let users = load(FILE, &Users::default());
        let mut edited = UserEdit::of(&users);
        edit(&mut edited);
        let name = |id| users.get(id).name.escape_ascii().to_string();
        edited.finish().1.into_iter().map(name).collect()
    }

    #[test]
    fn a_change_that_takes_nothing_away_concerns_no_connection() {
        let narrowed = narrowed_by(|edited| {
            edited.replace_all(load(FILE, edited));
            set(edited, "new", "on ~n* +get");
            set(edited, "ann", ">rotated off");
            set(edited, "bob", "~* &* +@all");
            edited.remove(b"absent");
        });
        assert_eq!(narrowed, [""; 0]);
    }

    #[test]
    fn a_loss_concerns_only_the_connections_of_its_user() {
        assert_eq!(narrowed_by(|edited| set(edited, "ann", "-get")), ["ann"]);
        assert_eq!(narrowed_by(|edited| set(edited, "cy", "resetchannels")), ["cy"]);
        assert_eq!(narrowed_by(|edited| _ = edited.remove(b"cy")), ["cy"]);
        let reload = |edited: &mut UserEdit| {
            edited.replace_all(load("user ann on ~a* +get\nuser bob on ~c* +get", edited));
        };
        assert_eq!(narrowed_by(reload), ["bob", "cy"]);
    }
}
